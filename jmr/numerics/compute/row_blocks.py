"""Within a compiled step, working through a tall array in blocks that stay in a CPU's cache."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jmr.numerics.compute import devices
from jmr.numerics.compute.block_sizes import CACHED_ROWS


@dataclass(frozen=True)
class RowBlock:
    """Calling it cuts its rows out of an array. Without a `count`, that is all of them."""

    first: Array | int = 0
    count: int | None = None

    def __call__(self, array: Array) -> Array:
        if self.count is None:
            return array
        return jax.lax.dynamic_slice_in_dim(array, self.first, self.count)


WHOLE = RowBlock()


def block_rows(rows: int) -> int | None:
    """A block's size, or None on an accelerator or several devices, which want whole arrays."""
    is_one_cpu = devices.platform() == "cpu" and devices.device_mesh() is None
    return math.gcd(rows, CACHED_ROWS) if is_one_cpu and rows > 2 * CACHED_ROWS else None


def by_blocks(work: Callable[[RowBlock], Array], rows: int, count: int | None) -> Array:
    """What `work(WHOLE)` gives, from blocks of `count` rows."""
    if count is None:
        return work(WHOLE)
    parts = jax.lax.map(lambda first: work(RowBlock(first, count)), jnp.arange(0, rows, count))
    return parts.reshape(rows, *parts.shape[2:])
