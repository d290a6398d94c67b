"""Noise in the magnitude of a complex measurement."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def add_rician_noise(
    random: np.random.Generator, signal: Float[np.ndarray, "*shape"], deviation: float
) -> Float[np.ndarray, "*shape"]:
    real, imaginary = deviation * random.standard_normal((2, *signal.shape))
    return np.hypot(signal + real, imaginary)


def rician_scatter(signal: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A magnitude's variance over that of the noise behind it, which is less near the floor."""
    bias = rician_bias(signal)
    return jnp.where(signal < 30, 2 - bias * (bias + 2 * signal), 1)  # beyond, digits are lost


def rician_bias(signal: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The expected magnitude less the signal (≥ 0), in noise deviations and to within 0.011."""
    return jnp.sqrt(signal**2 + 1 + (np.pi / 2 - 1) * jnp.exp(-0.4 * signal**2)) - signal
