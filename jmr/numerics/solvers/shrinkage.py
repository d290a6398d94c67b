"""Proximal maps of ℓp penalties."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_NEWTON_STEPS = 12


def shrink(
    values: Float[Array, "*shape"], threshold: Any, power: float = 1.0
) -> Float[Array, "*shape"]:
    """The proximal map of threshold·|x|^power / power, for a power from 1 to 2.

    The threshold is one number, or one for each value.
    """
    size = jnp.abs(values)
    if power == 1:
        return jnp.sign(values) * jnp.maximum(size - threshold, 0)
    # x + τ·x^(p−1) = size is convex between logarithms, so Newton's steps descend onto its root.
    target, log_threshold = jnp.log(jnp.where(size > 0, size, 1)), jnp.log(threshold)

    def newton(_: Any, root: Array) -> Array:
        total = jnp.logaddexp(root, log_threshold + (power - 1) * root)
        slope = power - 1 + (2 - power) * jnp.exp(root - total)
        return root - (total - target) / slope

    return jnp.sign(values) * jnp.exp(jax.lax.fori_loop(0, _NEWTON_STEPS, newton, target))
