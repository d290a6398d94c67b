"""The forward model: the signal is the ODF convolved with one fibre's response."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jmr.errors import InputError
from jmr.numerics.compute.precision import product
from jmr.numerics.compute.tracing import array_module
from jmr.odf.sphere.harmonics import orders, spherical_harmonics


def convolution_matrix(
    directions: Float[ArrayLike, "volume 3"],
    response: Float[ArrayLike, "#volume order"],
    lmax: int,
) -> Float[Any, "volume harmonic"]:
    """From an ODF's coefficients to signals, given each volume's (or one) row of the response.

    It is a NumPy array in float64, or a JAX array under `jit`, `vmap` and `grad`.
    """
    order, xp = orders(lmax), array_module(directions, response)
    padded = xp.pad(response, ((0, 0), (0, lmax // 2 + 1)))
    gains = np.sqrt(4 * np.pi / (2 * order + 1))[None] * padded[:, order // 2]
    return spherical_harmonics(directions, lmax) * gains


def order_two_weight(matrix: Float[np.ndarray, "volume harmonic"]) -> float:
    """The data's weight on a coefficient of order 2: the unit of every penalty's weight."""
    weight = float(np.square(matrix[:, 1:6]).sum(axis=0).mean())
    if not weight > 1e-10 * np.square(matrix[:, 0]).sum():
        raise InputError(
            "The fibre response does not depend on direction. Give a mask that holds white "
            "matter, or the response of white matter."
        )
    return weight


def diffusion_signal(
    matrix: Float[ArrayLike, "volume harmonic"], odf: Float[ArrayLike, "*voxel harmonic"]
) -> Float[Array, "*voxel volume"]:
    """The signal of ODFs under a `convolution_matrix`."""
    return product(jnp.asarray(odf), jnp.asarray(matrix).T)
