import jax.numpy as jnp
import numpy as np
import scipy.stats

from jmr.numerics.foreground import foreground
from jmr.numerics.mixture import learn_mixture, posterior
from jmr.numerics.noise import add_rician_noise, rician_bias


def test_rician_bias_is_that_of_the_rice_distribution():
    levels = np.linspace(0, 20, 81)
    expected = scipy.stats.rice(levels).mean() - levels
    np.testing.assert_allclose(rician_bias(jnp.asarray(levels)), expected, atol=0.011)


def test_points_on_a_line_lose_the_noise_across_it_and_an_outlier_is_left_alone():
    random = np.random.default_rng(0)
    truth = np.outer(random.uniform(-30, 30, 3000), np.ones(6) / np.sqrt(6))
    noisy, variance = truth + random.standard_normal(truth.shape), np.ones(3000)
    prior = learn_mixture(noisy, variance)
    assert np.square(posterior(prior, noisy, variance).mean - truth).sum(axis=1).mean() < 1.3
    outlier = np.array([[20.0, -20, 0, 0, 0, 0]])
    np.testing.assert_allclose(posterior(prior, outlier, np.ones(1)).mean, outlier, atol=0.1)


def test_foreground_fills_holes_and_drops_specks():
    radius = np.linalg.norm(
        np.indices((40, 40, 1)) - np.array([20, 20, 0])[:, None, None, None], axis=0
    )
    image = 100.0 * ((radius < 14) & (radius > 3))
    image[1, 1] = 5000
    image = add_rician_noise(np.random.default_rng(0), image, 2.0)
    np.testing.assert_array_equal(foreground(image), radius < 14)
    assert foreground(np.ones((4, 4, 4))).all()
