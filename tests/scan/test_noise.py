import jax.numpy as jnp
import numpy as np
from scipy import stats

from jmr.scan.noise import add_rician_noise, rician_bias


def test_the_bias_is_that_of_scipys_rice_distribution():
    signal = np.linspace(0, 20, 81)
    found = rician_bias(jnp.asarray(signal))
    np.testing.assert_allclose(found, stats.rice.mean(signal) - signal, atol=0.011)


def test_added_noise_follows_the_rice_distribution():
    noisy = add_rician_noise(np.random.default_rng(0), np.full(20_000, 3.0), 2.0)
    assert stats.kstest(noisy, stats.rice(1.5, scale=2.0).cdf).statistic < 0.015
