import numpy as np

from jmr.relax.myelin.pooled.mixture import learn_mixture, posterior


def test_points_on_a_line_lose_the_noise_across_it_and_an_outlier_is_left_alone():
    random = np.random.default_rng(0)
    truth = np.outer(random.uniform(-30, 30, 3000), np.ones(6) / np.sqrt(6))
    noisy, variance = truth + random.standard_normal(truth.shape), np.ones(3000)
    prior = learn_mixture(noisy, variance)
    assert np.square(posterior(prior, noisy, variance).mean - truth).sum(axis=1).mean() < 1.3
    outlier = np.array([[20.0, -20, 0, 0, 0, 0]])
    np.testing.assert_allclose(posterior(prior, outlier, np.ones(1)).mean, outlier, atol=0.1)
