"""Nonlinear inverse problems by gradient steps with shrinkage, regularised by stopping early."""

import math
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree, Scalar

from jmr.errors import FitError
from jmr.numerics.operators.adjoints import add_scaled, inner
from jmr.numerics.solution import Solution, Status
from jmr.numerics.solvers.nesterov import extrapolate
from jmr.numerics.solvers.shrinkage import shrink

Scheme = Literal["landweber", "steepest", "nesterov"]
_POWER_STEPS = 15


class InverseProblem(eqx.Module):
    """Minimise ½‖forward(x) − data‖² + Σ shrinkage·|x|^power / power."""

    forward: Callable[[PyTree], PyTree]
    data: PyTree
    shrinkage: PyTree = 0.0
    """One weight, or a tree like x with a weight for each leaf or for each entry."""
    power: float = eqx.field(static=True, default=1.0)
    inverse_metric: Callable[[PyTree], PyTree] = eqx.field(default_factory=eqx.nn.Identity)
    """H⁻¹, where xᵀHx is the square of the norm in which the descent is steepest."""


def regularised_descent(
    problem: InverseProblem,
    start: PyTree,
    *,
    scheme: Scheme = "nesterov",
    noise_norm: float = 0.0,
    patience: float = math.inf,
    max_iterations: int,
    on_step: Callable[[int], None] = lambda done: None,
) -> Solution[PyTree]:
    """Landweber's iteration, steepest descent, or steepest descent with Nesterov's momentum.

    It stops when the residual norm (the history) reaches `noise_norm`, or has not fallen for
    `patience` steps; in the second case the point with the least residual is returned.
    """
    length = _landweber_length(problem, start) if scheme == "landweber" else None
    current = previous = best = start
    history, last_gain = [], 0
    for age in range(max_iterations):
        momentum_age = float(age * (scheme == "nesterov"))
        residual_norm, following = descent_step(problem, current, previous, momentum_age, length)
        if not math.isfinite(residual_norm):
            raise FitError(f"The forward model could not be evaluated at step {age + 1}.")
        least = min(history, default=math.inf)
        history.append(float(residual_norm))
        on_step(age + 1)
        if history[-1] < least:
            best = current
            last_gain = age if history[-1] < (1 - 1e-4) * least else last_gain
        if history[-1] <= noise_norm or age - last_gain >= patience:
            return Solution(value=best, status=Status.CONVERGED, history=tuple(history))
        current, previous = following, current
    return Solution(value=current, status=Status.ITERATION_LIMIT, history=tuple(history))


@jax.jit
def descent_step(
    problem: InverseProblem, current: PyTree, previous: PyTree, age: Any, length: Any = None
) -> tuple[Scalar, PyTree]:
    """The residual norm where the step starts, and where it ends. No `length` means steepest."""
    ahead = extrapolate(current, previous, age)
    predicted, derivative = jax.linearize(problem.forward, ahead)
    residual = add_scaled(problem.data, -1, predicted)
    (gradient,) = jax.linear_transpose(derivative, ahead)(residual)
    direction = problem.inverse_metric(gradient)
    if length is None:
        image = derivative(direction)
        length = inner(gradient, direction) / (inner(image, image) + 1e-30)

    def shrunk(weight: Any, part: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: shrink(leaf, length * weight, problem.power), part)

    following = jax.tree.map(shrunk, problem.shrinkage, add_scaled(ahead, length, direction))
    return jnp.sqrt(inner(residual, residual)), following


def _landweber_length(problem: InverseProblem, start: PyTree) -> Scalar:
    random = np.random.default_rng(0)
    probe = jax.tree.map(lambda leaf: random.standard_normal(leaf.shape).astype(leaf.dtype), start)
    return 0.9 / _square_norm_of_derivative(problem, start, probe)


@jax.jit
def _square_norm_of_derivative(problem: InverseProblem, point: PyTree, probe: PyTree) -> Scalar:
    _, derivative = jax.linearize(problem.forward, point)

    def power_step(vector: PyTree, _: None) -> tuple[PyTree, Scalar]:
        (gradient,) = jax.linear_transpose(derivative, point)(derivative(vector))
        image = problem.inverse_metric(gradient)
        size = jnp.sqrt(inner(image, image))
        return jax.tree.map(lambda leaf: leaf / size, image), size

    return jax.lax.scan(power_step, probe, length=_POWER_STEPS)[1][-1]
