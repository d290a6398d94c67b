"""Penalties that treat each entry by itself: bounds, and ℓp norms."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PyTree, Scalar

from jmr.errors import InputError
from jmr.numerics.compute.tracing import is_traced
from jmr.numerics.penalties.terms import Penalty, as_penalty, check_weights

_NEWTON_STEPS = 12


class Bounds(eqx.Module):
    """Zero within the bounds, and infinite beyond them."""

    lowest: PyTree
    highest: PyTree

    def __call__(self, point: PyTree) -> Scalar:
        kept = jax.tree.map(jnp.array_equal, point, self.proximal(point, 1.0))
        return jnp.where(jnp.stack(jax.tree.leaves(kept)).all(), 0.0, jnp.inf)

    def proximal(self, point: PyTree, length: Any) -> PyTree:
        if any(map(jnp.iscomplexobj, jax.tree.leaves(point))):
            raise InputError("Complex values have no bounds. Bound a real part with `penalty.of`.")
        raised = _by_entry(lambda low, x: jnp.where(x <= low, low, x), self.lowest, point)
        return _by_entry(lambda high, x: jnp.where(x >= high, high, x), self.highest, raised)


class PowerSum(eqx.Module):
    """Σ weight·|x|^power / power."""

    weights: PyTree
    power: float = eqx.field(static=True)

    def __call__(self, point: PyTree) -> Scalar:
        sizes = jax.tree.map(lambda leaf: jnp.abs(leaf) ** self.power / self.power, point)
        weighted = _by_entry(jnp.multiply, self.weights, sizes)
        return jnp.asarray(sum(leaf.sum() for leaf in jax.tree.leaves(weighted)))

    def proximal(self, point: PyTree, length: Any) -> PyTree:
        return _by_entry(lambda own, x: shrink(x, length * own, self.power), self.weights, point)


def between(lowest: PyTree = -math.inf, highest: PyTree = math.inf) -> Penalty:
    """The constraint lowest ≤ x ≤ highest.

    Each bound is one number, or a tree like x with a number for each leaf or for each entry.
    """
    if not is_traced(lowest, highest) and jax.tree.structure(lowest) == jax.tree.structure(highest):
        in_order = jax.tree.map(lambda low, high: np.all(low <= high), lowest, highest)
        if not jax.tree.all(in_order):
            raise InputError("The lowest bound must not lie above the highest.")
    return as_penalty(Bounds(lowest, highest))


def non_negative() -> Penalty:
    """The constraint x ≥ 0."""
    return between(0.0)


def l1(weights: PyTree = 1.0, *, power: float = 1.0) -> Penalty:
    """Σ weight·|x|, which favours zeros. With a `power` up to 2, it is Σ weight·|x|^power / power.

    `weights` is one number, or a tree like x with a number for each leaf or for each entry.
    """
    if not 1 <= power <= 2:
        raise InputError(f"The power must lie between 1 and 2, but is {power}.")
    check_weights(weights)
    return as_penalty(PowerSum(weights, power))


def shrink(
    values: Inexact[Array, "*shape"], threshold: Any, power: float = 1.0
) -> Inexact[Array, "*shape"]:
    """The proximal map of threshold·|x|^power / power, for a power from 1 to 2."""
    if power == 1 and not jnp.iscomplexobj(values):
        return jnp.where(jnp.abs(values) < threshold, 0, values - threshold * jnp.sign(values))
    if power == 2:
        return values / (1 + threshold)
    # The size of a zero is taken as one, so that its derivative stays finite.
    is_zero = values == 0
    size = jnp.abs(jnp.where(is_zero, 1, values))
    shrunk = jnp.maximum(size - threshold, 0) if power == 1 else _root(size, threshold, power)
    return jnp.where(is_zero, 0, values / size * shrunk)


def _root(size: Array, threshold: Any, power: float) -> Array:
    """x + τ·x^(p−1) = size is convex between logarithms, so Newton's steps descend onto x."""
    target, log_threshold = jnp.log(size), jnp.log(threshold)

    def newton(_: Any, root: Array) -> Array:
        total = jnp.logaddexp(root, log_threshold + (power - 1) * root)
        slope = power - 1 + (2 - power) * jnp.exp(root - total)
        return (root - (total - target) / slope).astype(root.dtype)

    return jnp.exp(jax.lax.fori_loop(0, _NEWTON_STEPS, newton, target))


def _by_entry(function: Callable[[Array, Array], Array], given: PyTree, point: PyTree) -> PyTree:
    """`function(number, leaf)` for each leaf of the point, with the numbers that belong to it."""

    def on_leaf(numbers: Any, leaf: Array) -> Array:
        return function(jnp.broadcast_to(numbers, leaf.shape), leaf).astype(leaf.dtype)

    try:
        return jax.tree.map(on_leaf, jax.tree.broadcast(given, point), point)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A penalty's weights or bounds have the shapes {jax.tree.map(np.shape, given)}, "
            f"which do not suit the unknowns' {jax.tree.map(np.shape, point)}."
        ) from error
