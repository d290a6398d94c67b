"""Linear algebra on many small problems at once, with the problem axis last so it vectorises."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def solve_positive_definite(
    matrices: Float[Array, "n n lane"], targets: Float[Array, "n lane"]
) -> Float[Array, "n lane"]:
    """Gauss-Jordan elimination, unrolled. Positive definite matrices need no pivoting."""
    size = len(targets)
    row_index = jnp.arange(size)[:, None, None]
    table = jnp.concatenate([matrices, targets[:, None]], axis=1)
    for pivot in range(size):
        row = (table[pivot, 1:] / table[pivot, :1])[None]
        table = jnp.where(row_index == pivot, row, table[:, 1:] - table[:, :1] * row)
        # Fused, each step would recompute all those before it.
        table = jax.lax.optimization_barrier(table)
    return table[:, 0]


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
