"""Weighted means over a voxel's neighbours, which count as far as they are like it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, ScalarLike

from jmr.numerics.compute.batching import bucket, map_threads, pad_to


class Likeness(NamedTuple):
    """How the squared distance between two voxels' features, in units of its noise, counts."""

    free: ScalarLike
    """Up to this, not at all."""
    fold: ScalarLike
    """Beyond that, the weight falls by e over this."""
    is_mutual: ScalarLike
    """Whether the noise is the lesser of the two voxels'. Otherwise it is the receiving one's."""


class Guide(NamedTuple):
    """What voxels are compared by."""

    features: Float[Array | np.ndarray, "... feature"]
    variance: Float[Array | np.ndarray, "..."]
    kinds: Int[Array | np.ndarray, "..."]
    """Only voxels of one kind are mixed."""


class Neighbourhood(NamedTuple):
    """Shifts in voxels, and their weights. The voxel itself is among them, with a weight of one."""

    shifts: Int[np.ndarray, "shift 3"]
    weights: Float[np.ndarray, " shift"]

    @staticmethod
    def square(reach: int) -> "Neighbourhood":
        shifts = _shifts(np.array([0, reach, reach]))
        return Neighbourhood(shifts, np.ones(len(shifts)))

    @staticmethod
    def gaussian(width_voxels: Float[np.ndarray, "3"]) -> "Neighbourhood":
        """Out to two deviations, with about two samples to each. That bounds the work."""
        strides = np.maximum(np.round(0.45 * width_voxels), 1).astype(int)
        shifts = strides * _shifts((2 * width_voxels / strides).astype(int))
        squares = np.square(shifts / width_voxels).sum(axis=1)
        return Neighbourhood(shifts[squares <= 4], np.exp(-squares[squares <= 4] / 2))


def _shifts(reach: np.ndarray) -> np.ndarray:
    return np.indices((2 * reach + 1).tolist()).reshape(3, -1).T - reach


def mean_of_like(
    values: Float[np.ndarray, "z x y channel"],
    guide: Guide,
    near: Neighbourhood,
    likeness: Likeness,
) -> Float[np.ndarray, "z x y channel"]:
    """The slices come first."""
    margin = bucket(int(np.abs(near.shifts[:, 1:]).max()), 4)
    padded = jax.tree.map(
        lambda own: np.pad(own, [(0, 0), *2 * [(margin, margin)], *(own.ndim - 3) * [(0, 0)]]),
        (values, guide),
    )
    padded, room = jax.device_put(padded), bucket(len(near.shifts), 512)

    def of_slice(number: int) -> np.ndarray:
        starts = near.shifts + np.array([number, margin, margin])
        exists = (starts[:, 0] >= 0) & (starts[:, 0] < len(values))
        starts, weights = starts[exists].astype(np.int32), near.weights[exists].astype(np.float32)
        listed = (pad_to(starts, room), pad_to(weights, room))
        own = Guide(*(part[number] for part in guide))
        return np.asarray(pool_slice(*padded, own, *listed, likeness))

    return np.stack(list(map_threads(of_slice, range(len(values)))))


@jax.jit
def pool_slice(
    values: Float[Array, "_ _ _ channel"],
    guide: Guide,
    own: Guide,
    starts: Int[Array | np.ndarray, "shift 3"],
    weights: Float[Array | np.ndarray, " shift"],
    likeness: Likeness,
) -> Float[Array, "x y channel"]:
    """Each of `starts` is the corner of a shifted slice. Those that pad the list have no weight."""
    (features, variance, kinds), (free, fold, is_mutual) = own, likeness

    def add(number: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        def moved(wide: Array | np.ndarray) -> Array:
            start = (*starts[number], jnp.int32(0))[: wide.ndim]
            return jax.lax.dynamic_slice(wide, start, (1, *kinds.shape, *wide.shape[3:]))[0]

        its_features, its_variance, its_kinds = map(moved, guide)
        noise = jnp.where(is_mutual, jnp.minimum(variance, its_variance), variance)
        distance2 = ((features - its_features) ** 2).sum(axis=-1) / (2 * noise + 1e-30)
        weight = (its_kinds == kinds) * jnp.exp(-jnp.maximum(distance2 - free, 0) / fold)
        weight *= weights[number]
        return sums[0] + weight[..., None] * moved(values), sums[1] + weight

    nothing = jnp.zeros((*kinds.shape, values.shape[3]), values.dtype)
    total, weight = jax.lax.fori_loop(0, (weights > 0).sum(), add, (nothing, nothing[..., 0]))
    return total / jnp.maximum(weight, 1)[..., None]
