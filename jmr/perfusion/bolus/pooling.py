"""Averaging each curve with those nearby in its slice that differ from it by no more than noise.

One voxel of white matter hardly tells a delay from a long transit. Edges stay sharp, because
unlike curves are not mixed, and a scan without noise is left as it is.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmr.numerics.compute.batching import map_threads
from jmr.numerics.compute.precision import product
from jmr.scan.voxels import bounding_box

_REACH_VOXELS = 3
_COURSES = 5
"""Curves are compared by this many leading time courses, which hold little of the noise."""
_SHIFTS = np.array(list(itertools.product(range(2 * _REACH_VOXELS + 1), repeat=2)), np.int32)


def pooled_curves(
    curves: Float[np.ndarray, "voxel frame"], mask: Bool[np.ndarray, "x y z"], slice_axis: int
) -> Float[np.ndarray, "voxel frame"]:
    """`curves` are those of the mask's voxels, in order."""
    if curves.shape[1] < 3 * _COURSES or len(curves) <= curves.shape[1]:
        return curves
    sample = curves[:: len(curves) // 10_000 + 1].astype(float)
    # At unit length, a few vessels cannot take all the courses for themselves.
    sample /= np.linalg.norm(sample, axis=1, keepdims=True) + 1e-300
    courses = np.linalg.eigh(sample.T @ sample)[1][:, ::-1].astype(np.float32)

    mask = mask[bounding_box(mask)]
    volume = np.zeros((*mask.shape, curves.shape[1]), np.float32)
    volume[mask] = curves
    planes, insides = (np.moveaxis(array, slice_axis, 0) for array in (volume, mask))

    def pool(number: int) -> None:
        planes[number] = pool_plane(planes[number], insides[number], courses)

    list(map_threads(pool, range(len(planes))))
    return volume[mask]


@jax.jit
def pool_plane(
    plane: Float[Array | np.ndarray, "x y frame"],
    inside: Bool[Array | np.ndarray, "x y"],
    courses: Float[Array | np.ndarray, "frame frame"],
) -> Float[Array, "x y frame"]:
    scores = product(plane, courses)
    leading = scores[..., :_COURSES]
    variance = (scores[..., 2 * _COURSES :] ** 2).mean(axis=-1) + 1e-30
    own = (jnp.asarray(plane), leading, variance, jnp.asarray(inside))
    padded = [jnp.pad(a, 2 * [(_REACH_VOXELS,) * 2] + [(0, 0)] * (a.ndim - 2)) for a in own]

    def add(sums: tuple[Array, Array], shift: Array) -> tuple[tuple[Array, Array], None]:
        def moved(wide: Array, like: Array) -> Array:
            return jax.lax.dynamic_slice(wide, (*shift, jnp.int32(0))[: wide.ndim], like.shape)

        other, its_leading, its_variance, is_inside = map(moved, padded, own)
        distance2 = ((leading - its_leading) ** 2).sum(axis=-1) / (
            2 * jnp.minimum(variance, its_variance) + 1e-30
        )
        # Noise alone gives about one for each course.
        weight = is_inside * jnp.exp(-jnp.maximum(distance2 / _COURSES - 2, 0))
        return (sums[0] + weight[..., None] * other, sums[1] + weight), None

    (total, weight), _ = jax.lax.scan(add, (0 * own[0], 0 * variance), jnp.asarray(_SHIFTS))
    return total / jnp.maximum(weight, 1)[..., None]
