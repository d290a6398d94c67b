"""Noise in the magnitude of a complex measurement."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special


def add_rician_noise(
    random: np.random.Generator, signal: Float[np.ndarray, "*shape"], deviation: float
) -> Float[np.ndarray, "*shape"]:
    real, imaginary = deviation * random.standard_normal((2, *signal.shape))
    return np.hypot(signal + real, imaginary)


def rician_mean(signal: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The expected magnitude. Both it and `signal` are in units of the noise's deviation."""
    x = signal**2 / 4
    return np.sqrt(np.pi / 2) * ((1 + 2 * x) * special.i0e(x) + 2 * x * special.i1e(x))


def rician_bias(signal: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`rician_mean(signal) − signal` for signal ≥ 0, by a closed form that is within 0.011."""
    return jnp.sqrt(signal**2 + 1 + (np.pi / 2 - 1) * jnp.exp(-0.4 * signal**2)) - signal
