"""L-BFGS, with the line search on the host so that the objective is compiled only once."""

import math
from collections.abc import Callable

import jax
import optax
from jaxtyping import PyTree, Scalar

from jmr.errors import FitError
from jmr.numerics.operators.adjoints import add_scaled, inner
from jmr.numerics.solution import Solution, Status

_SPAN = 5  # steps over which the gain is judged
_FLAT_SLOPE = 1e-6  # of the squared gradient at the start
_ROUNDING = 1e-5  # of an objective that is a long sum in float32
_move, _inner = jax.jit(add_scaled), jax.jit(inner)
_CURVATURE = optax.scale_by_lbfgs(memory_size=8)
_forget, _remember = jax.jit(_CURVATURE.init), jax.jit(_CURVATURE.update)


def lbfgs(
    value_and_gradient: Callable[[PyTree], tuple[Scalar | float, PyTree]],
    start: PyTree,
    *,
    tolerance: float,
    max_iterations: int,
    on_step: Callable[[int, PyTree], None] = lambda done, point: None,
) -> Solution[PyTree]:
    """Minimise until the objective (the history) falls by less than `tolerance` per step.

    Scale the unknowns so that the curvature is near one. The objective may return infinity to
    refuse a point.
    """
    point, (value, gradient) = start, value_and_gradient(start)
    if not math.isfinite(value):
        raise FitError("The objective is not finite at the starting point.")
    memory, fresh, history = _forget(point), True, []
    first_slope = float(_inner(gradient, gradient))
    while len(history) < max_iterations:
        uphill, memory = _remember(gradient, memory, point)
        # optax would start with a step of unit length, far too short among many unknowns.
        uphill, tries = (gradient, 30) if fresh else (uphill, 5)
        slope = float(_inner(uphill, gradient))
        found = _backtrack(value_and_gradient, point, float(value), uphill, slope, tries)
        if found is None and not fresh:
            memory, fresh = _forget(point), True
            continue
        if found is None:
            # At a minimum, rounding hides the little that is left to gain. Elsewhere it is stuck.
            flat = slope <= max(2 * tolerance, _FLAT_SLOPE * first_slope, _ROUNDING * abs(value))
            status = Status.CONVERGED if flat else Status.STALLED
            return Solution(value=point, status=status, history=tuple(history))
        (point, value, gradient), fresh = found, False
        history.append(value)
        on_step(len(history), point)
        if len(history) > _SPAN and history[-1 - _SPAN] - value < _SPAN * tolerance:
            return Solution(value=point, status=Status.CONVERGED, history=tuple(history))
    return Solution(value=point, status=Status.ITERATION_LIMIT, history=tuple(history))


def _backtrack(
    value_and_gradient: Callable,
    point: PyTree,
    value: float,
    uphill: PyTree,
    slope: float,
    tries: int,
) -> tuple[PyTree, float, PyTree] | None:
    """The first point downhill that gains enough (Armijo), if there is one."""
    length = 1.0
    for _ in range(tries if slope > 0 else 0):
        trial = _move(point, -length, uphill)
        trial_value, gradient = value_and_gradient(trial)
        if float(trial_value) < value - 1e-4 * length * slope:
            return trial, float(trial_value), gradient
        length *= 0.3
    return None
