"""Averages that spread through a region and do not cross its walls."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmr.numerics.compute.devices import gathered, slab, spread


def _box_sum(values: Float[Array, "field x y z"]) -> Float[Array, "field x y z"]:
    for axis in (1, 2, 3):
        widths = [(int(index == axis),) * 2 for index in range(4)]
        padded, length = jax.lax.optimization_barrier(jnp.pad(values, widths)), values.shape[axis]
        low = jax.lax.slice_in_dim(padded, 0, length, axis=axis)
        middle = jax.lax.slice_in_dim(padded, 1, length + 1, axis=axis)
        high = jax.lax.slice_in_dim(padded, 2, length + 2, axis=axis)
        values = (low + high) + middle
    return values


@jax.jit
def pooling_steps(
    fields: Float[Array, "field x y z"], region: Float[Array, "x y z"], steps: Any
) -> Float[Array, "field x y z"]:
    """Replace each voxel, `steps` times, by the mean of the region's voxels in its 3×3×3 block.

    `region` is one inside and zero outside, where the fields must be zero too. A step adds a
    variance of 2/3 voxel² along every direction in which the region goes on.
    """
    fields, region = slab(fields, 1), slab(region, 0)
    share = region[None] / jnp.maximum(_box_sum(region[None]), 1)

    def pool(field: Array) -> Array:
        return jax.lax.fori_loop(0, steps, lambda _, f: share * _box_sum(f), field[None])[0]

    return jax.lax.map(pool, fields)  # one field at a time stays in the cache


def pool_within(
    values: Float[np.ndarray, "voxel field"], region: Bool[np.ndarray, "x y z"], steps: int
) -> Float[np.ndarray, "voxel field"]:
    """`pooling_steps` on values that are listed for the region's voxels."""
    fields = np.zeros((values.shape[1], *region.shape), np.float32)
    fields[:, region] = values.T
    on_devices = spread((jnp.asarray(fields), jnp.asarray(region.astype(np.float32))), len(region))
    return gathered(pooling_steps(*on_devices, steps))[:, region].T.astype(np.float64)
