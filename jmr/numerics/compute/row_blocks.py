"""Within a compiled step, working through a tall array in blocks that stay in a CPU's cache."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jmr.numerics.compute.devices import usable_devices

_MOST_ROWS = 2048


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
    first, *others = usable_devices()
    is_worthwhile = first.platform == "cpu" and not others and rows > 2 * _MOST_ROWS
    return math.gcd(rows, _MOST_ROWS) if is_worthwhile else None


def by_blocks(work: Callable[[RowBlock], Array], rows: int, count: int | None) -> Array:
    """What `work(WHOLE)` gives, from blocks of `count` rows."""
    if count is None:
        return work(WHOLE)
    parts = jax.lax.map(lambda first: work(RowBlock(first, count)), jnp.arange(0, rows, count))
    return parts.reshape(rows, *parts.shape[2:])
