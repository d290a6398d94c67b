"""Linear algebra on many small problems at once, with the problem axis last so it vectorises.

`jnp.linalg` is no substitute on a CPU: its batched routines wait for XLA's thread pool from within
that pool, which deadlocks when every core runs one.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_LARGEST_UNROLLED = 32


def short_sum(values: Array, axis: int) -> Array:
    """Along an axis of a few entries, for which XLA's own sum is several times as slow on a CPU."""
    return functools.reduce(jnp.add, jnp.unstack(values, axis=axis))


def solve_positive_definite(
    matrices: Float[Array, "n n lane"], targets: Float[Array, "n *several lane"]
) -> Float[Array, "n *several lane"]:
    """Gauss-Jordan elimination. Positive definite matrices need no pivoting."""
    size = len(targets)
    row_index = jnp.arange(size)[:, None, None]

    def eliminate(pivot: int | Array, table: Array) -> Array:
        """Use up the table's first column."""
        row = (table[pivot, 1:] / table[pivot, :1])[None]
        return jnp.where(row_index == pivot, row, table[:, 1:] - table[:, :1] * row)

    columns = targets.reshape(size, -1, targets.shape[-1])
    table = jnp.concatenate([matrices, columns], axis=1)
    if size > _LARGEST_UNROLLED:
        refill = ((0, 0), (0, 1), (0, 0))
        table = jax.lax.fori_loop(0, size, lambda k, old: jnp.pad(eliminate(k, old), refill), table)
    else:
        for pivot in range(size):
            # Fused, each step would recompute all those before it.
            table = jax.lax.optimization_barrier(eliminate(pivot, table))
    return table[:, : columns.shape[1]].reshape(targets.shape)


def solve_non_negative(
    matrices: Float[Array, "n n lane"], targets: Float[Array, "n lane"]
) -> Float[Array, "n lane"]:
    """Minimise ½x·Ax − b·x over x ≥ 0, for a handful of unknowns and a positive definite A.

    All 2ⁿ sets of free unknowns are solved at once. The best keeps the conditions of optimality.
    """
    size = len(targets)
    scales = jax.lax.rsqrt(jnp.diagonal(matrices).T)
    matrices, targets = matrices * scales[None] * scales[:, None], targets * scales
    is_free = jnp.array(list(itertools.product((False, True), repeat=size)))[..., None]

    def solve(free: Bool[Array, "n 1"]) -> tuple[Array, Array]:
        identity = jnp.eye(size, dtype=matrices.dtype)[..., None]
        own = jnp.where(free[None] & free[:, None], matrices, identity)
        solution = solve_positive_definite(own, jnp.where(free, targets, 0))
        pull = targets - short_sum(matrices * solution[None], axis=1)
        return solution, jnp.where(free, -solution, pull).max(axis=0)

    solutions, violations = jax.vmap(solve)(is_free)
    best = jnp.take_along_axis(solutions, violations.argmin(axis=0)[None, None], axis=0)[0]
    return jnp.maximum(best, 0) * scales


def near_argmax(
    values: Float[Array, "n lane"],
) -> tuple[Int[Array, " lane"], Float[Array, " lane"]]:
    """Index and size of a positive maximum, up to a relative error of n·2⁻²².

    Positive floats order as their bit patterns do. With the index in the lowest bits, one integer
    maximum replaces `argmax`, which XLA does not vectorise on a CPU.
    """
    low_bits = (1 << len(values).bit_length()) - 1
    bits = jax.lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    best = ((bits & ~low_bits) | jnp.arange(len(values), dtype=jnp.int32)[:, None]).max(axis=0)
    return best & low_bits, jax.lax.bitcast_convert_type(best & ~low_bits, jnp.float32)
