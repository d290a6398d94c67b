"""Within a compiled step, working through a tall array in blocks that stay in a CPU's cache."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jmr.numerics.compute import devices
from jmr.numerics.compute.block_sizes import CACHED_ROWS
from jmr.numerics.compute.precision import product

_PARTIAL_SUMS = 256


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
    return math.gcd(rows, CACHED_ROWS) if is_one_cpu and rows > CACHED_ROWS else None


def by_blocks(
    work: Callable[[RowBlock], Array], like: Array, count: int | None, used_rows: Array | int
) -> Array:
    """What `work(WHOLE)` gives, from blocks of `count` rows. It must be zero after `used_rows`."""
    if count is None:
        return work(WHOLE)

    def add_block(index: Array, result: Array) -> Array:
        return result.at[index].set(work(RowBlock(index * count, count)))

    nothing = jnp.zeros_like(like).reshape(-1, count, *like.shape[1:])
    return jax.lax.fori_loop(0, -(-used_rows // count), add_block, nothing).reshape(like.shape)


def tall_inner(first: Array, second: Array) -> Scalar:
    """Of real arrays. Without its library fusions, XLA sums three times as fast by a product."""
    terms = (first * second).reshape(math.gcd(len(first), _PARTIAL_SUMS), -1)
    return product(jnp.ones(len(terms), terms.dtype), terms).sum()
