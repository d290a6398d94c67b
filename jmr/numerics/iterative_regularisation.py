"""Nonlinear inverse problems by gradient steps with shrinkage, regularised by stopping early."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from jmr.errors import FitError
from jmr.numerics.adjoints import add_scaled, inner
from jmr.numerics.nesterov import extrapolate
from jmr.numerics.solution import Solution, Status

_PATIENCE = 10


def soft_threshold(values: Array, threshold: Any) -> Array:
    """The proximal map of threshold·|x|."""
    return jnp.sign(values) * jnp.maximum(jnp.abs(values) - threshold, 0)


def steepest_descent(
    forward: Callable[[PyTree], PyTree],
    data: PyTree,
    start: PyTree,
    *,
    shrinkage: float = 0.0,
    noise_norm: float = 0.0,
    max_iterations: int,
    on_step: Callable[[int], None] = lambda done: None,
) -> Solution[PyTree]:
    """Minimise ½‖forward(x) − data‖² + shrinkage·‖x‖₁ by accelerated steepest descent.

    Stopping is part of the regularisation. It happens when the residual norm (the history) reaches
    `noise_norm`, or when the objective has not fallen for some steps; the best point is returned.
    """
    current = previous = best = start
    history, least, last_gain, status = [], math.inf, 0, Status.ITERATION_LIMIT
    for age in range(max_iterations):
        residual_norm, objective, following = _steepest_step(
            forward, data, current, previous, float(age), shrinkage
        )
        if not math.isfinite(objective):
            raise FitError(f"The forward model could not be evaluated at step {age + 1}.")
        history.append(float(residual_norm))
        on_step(age + 1)
        if objective < least:
            last_gain = age if objective < (1 - 1e-4) * least else last_gain
            best, least = current, float(objective)
        if history[-1] <= noise_norm or age - last_gain >= _PATIENCE:
            status = Status.CONVERGED
            break
        current, previous = following, current
    return Solution(value=best, status=status, history=tuple(history))


@jax.jit
def _steepest_step(
    forward: Callable[[PyTree], PyTree],
    data: PyTree,
    current: PyTree,
    previous: PyTree,
    age: Any,
    shrinkage: Any,
) -> tuple[Scalar, Scalar, PyTree]:
    ahead = extrapolate(current, previous, age)
    predicted, derivative = jax.linearize(forward, ahead)
    residual = add_scaled(data, -1, predicted)
    (direction,) = jax.linear_transpose(derivative, ahead)(residual)
    image = derivative(direction)
    length = inner(direction, direction) / (inner(image, image) + 1e-30)
    following = jax.tree.map(
        lambda leaf: soft_threshold(leaf, length * shrinkage), add_scaled(ahead, length, direction)
    )
    misfit = inner(residual, residual)
    size = sum(jnp.abs(leaf).sum() for leaf in jax.tree.leaves(current))
    return jnp.sqrt(misfit), misfit / 2 + shrinkage * size, following
