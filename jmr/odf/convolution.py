"""The forward model: the signal is the ODF convolved with one fibre's response."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jmr.errors import InputError
from jmr.numerics.precision import product
from jmr.odf.harmonics import orders, spherical_harmonics
from jmr.settings.odf import LARGEST_UNWEIGHTED_B, SHELL_GAP_B


def find_shells(
    b_values: Float[np.ndarray, " volume"],
) -> tuple[Int[np.ndarray, " volume"], Float[np.ndarray, " shell"]]:
    """Each volume's shell (−1 if unweighted), and the shells' mean b-values, rising."""
    weighted = b_values > LARGEST_UNWEIGHTED_B
    ranked = np.sort(b_values[weighted])
    starts = ranked[np.diff(ranked, prepend=-np.inf) > SHELL_GAP_B]
    shell = np.searchsorted(starts, b_values, side="right") - 1
    return shell, np.array([b_values[shell == index].mean() for index in range(len(starts))])


def convolution_matrix(
    directions: Float[np.ndarray, "volume 3"],
    response: Float[np.ndarray, "#volume order"],
    lmax: int,
) -> Float[np.ndarray, "volume harmonic"]:
    """From an ODF's coefficients to signals, given each volume's (or one) row of the response."""
    order = orders(lmax)
    padded = np.pad(response, ((0, 0), (0, lmax // 2 + 1)))
    gains = np.sqrt(4 * np.pi / (2 * order + 1)) * padded[:, order // 2]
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
