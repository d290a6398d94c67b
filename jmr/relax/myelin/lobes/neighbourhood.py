"""Denoising that keeps edges: a voxel differs from its neighbours in few ways, and noise in all.

Each shape is drawn towards the mean of its neighbourhood, except along the directions in which the
neighbourhood varies by more than noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmr.numerics.compute.precision import single
from jmr.numerics.compute.small_systems import solve_positive_definite
from jmr.numerics.operators.local_sums import Window

_WINDOW_VOXELS = 1.6
_NOISE_WINDOW_VOXELS = 3.0
_LEAST_NOISE = 5e-4
"""Of a shape. Below it, rounding would hide the neighbourhood's smaller variances."""
_HALF_KEPT = 4.3
"""A direction with this many noise variances is half kept. In a slice, noise alone reaches 2."""


class Neighbourhoods(NamedTuple):
    """Of each voxel. Variances are those of one entry of a shape."""

    noise: Float[Array, " voxel"]
    """The variance of the voxel's own noise."""
    mean: Float[Array, "voxel shape"]
    moments: Float[Array, "voxel pair"]
    """The upper triangle of the shapes' covariance, in variances of their noise."""
    mean_noise: Float[Array, " voxel"]
    """The variance of the mean, were the voxels' noise independent."""
    mean_error: Float[Array, " voxel"]
    """The same as measured, which includes artefacts and whatever else the model lacks."""


def local_noise(
    variance: Float[np.ndarray, " voxel"], mask: Bool[np.ndarray, "x y z"], size_mm: np.ndarray
) -> Float[np.ndarray, " voxel"]:
    """Each voxel's rough estimate of a variance, averaged with its neighbours'."""
    window = Window.within(mask, _NOISE_WINDOW_VOXELS * size_mm.min() / size_mm)
    total, count = window.sums(np.stack([variance, np.ones_like(variance)]))
    return total / count


def neighbourhoods(
    shapes: Float[np.ndarray, "voxel shape"],
    spare: Float[np.ndarray, "voxel spare"],
    noise: Float[np.ndarray, " voxel"],
    mask: Bool[np.ndarray, "x y z"],
    size_mm: np.ndarray,
) -> Neighbourhoods:
    """Weighted by precision. `spare` are further entries of the shapes, which no decay shows in."""
    noise = noise + _LEAST_NOISE**2
    window = Window.within(mask, _WINDOW_VOXELS * size_mm.min() / size_mm)
    precision, origin = 1 / noise, np.median(shapes[:: len(shapes) // 1000 + 1], axis=0)
    centred = np.ascontiguousarray((shapes - origin).T)
    count, total = window.sums(np.stack([np.ones_like(noise), precision]))
    mean = window.sums(precision * centred) / total
    i, j = np.triu_indices(len(centred))
    products = window.sums(precision * centred[i] * centred[j])
    moments = (products - total * mean[i] * mean[j]) / count
    spare_power = np.square(window.sums(precision * spare.T) / total).mean(axis=0)
    return Neighbourhoods(
        noise=single(noise),
        mean=single(mean.T + origin),
        moments=single(moments.T),
        mean_noise=single(window.squared().sums(precision[None])[0] / total**2),
        mean_error=single(local_noise(spare_power, mask, size_mm)),
    )


def kept_share(moments: Float[Array, "pair voxel"], size: int) -> Float[Array, "shape shape voxel"]:
    """The matrix that keeps what varies more than noise, and drops the rest.

    It has the covariance's principal axes. A smooth step on the variances along them is a
    polynomial of the matrix, so no axis need be found.
    """
    places = np.zeros((size, size), int)
    places[np.triu_indices(size)] = np.arange(len(moments))
    covariance = moments[np.maximum(places, places.T)]
    identity = jnp.broadcast_to(jnp.eye(size, dtype=moments.dtype)[..., None], covariance.shape)
    kept = identity - solve_positive_definite(identity + covariance / _HALF_KEPT, identity)
    for _ in range(2):
        kept = _times(_times(kept, kept), 3 * identity - 2 * kept)
    return kept


def _times(left: Array, right: Array) -> Array:
    terms = [left[:, k, None] * right[None, k] for k in range(len(left))]
    return jax.lax.optimization_barrier(sum(terms[1:], start=terms[0]))
