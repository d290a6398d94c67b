"""The lobes of ODFs, as shapes whose amounts can be changed."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmr.numerics.compute.precision import product
from jmr.odf.sphere.directions import hemisphere
from jmr.odf.sphere.harmonics import lmax_of, orders, spherical_harmonics

_SUBDIVISIONS = 6  # 181 directions: twice as many as order 12 has coefficients
_CONCENTRATION = 8.0  # of the border between lobes; half or twice this gives the same densities


def lobes(
    odf: Float[Array, "voxel harmonic"], peaks: Float[Array, "voxel peak 3"]
) -> tuple[Float[Array, "voxel peak"], Float[Array, "voxel peak harmonic"]]:
    """Each peak's share of the peaks' summed height, and a lobe of that summed height along it.

    All have the profile of the highest. A faint lobe's own is mostly its neighbour's ringing.
    """
    heights = jnp.linalg.norm(peaks, axis=-1)
    total = heights.sum(axis=1, keepdims=True)
    shares = jnp.where(total > 0, heights / total, jnp.eye(1, heights.shape[1], dtype=odf.dtype))
    axes = peaks / jnp.maximum(heights, 1e-30)[..., None]

    lmax = lmax_of(odf.shape[1])
    along_axes = spherical_harmonics(axes, lmax).astype(odf.dtype)
    order = orders(lmax)
    # By the addition theorem, these factors on the harmonics along an axis give the mean about it.
    mean_about_axis = (order[:, None] == order) * 4 * np.pi / (2 * order + 1)
    highest = _highest_lobe(odf, axes, shares)
    profile = product(highest * along_axes[:, 0], mean_about_axis.astype(odf.dtype))
    height = (profile * along_axes[:, 0] ** 2).sum(axis=1, keepdims=True)
    profile *= jnp.where(height > 0, total / height, 0)
    return shares, profile[:, None] * along_axes


def _highest_lobe(
    odf: Float[Array, "voxel harmonic"],
    axes: Float[Array, "voxel peak 3"],
    shares: Float[Array, "voxel peak"],
) -> Float[Array, "voxel harmonic"]:
    """The peaks divide each direction among them, as a mixture of Watson distributions would."""
    grid = hemisphere(_SUBDIVISIONS)
    on_grid = spherical_harmonics(grid, lmax_of(odf.shape[1]))
    cosines = product(axes, grid.T.astype(odf.dtype))
    claims = shares[..., None] * jnp.exp(_CONCENTRATION * cosines**2)
    amplitudes = product(odf, on_grid.T.astype(odf.dtype)) * claims[:, 0] / claims.sum(axis=1)
    return product(amplitudes, np.linalg.pinv(on_grid).T.astype(odf.dtype))
