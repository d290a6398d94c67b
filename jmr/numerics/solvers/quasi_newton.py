"""L-BFGS for a negative log-likelihood, whose curvature the caller has scaled to one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, ScalarLike

from jmr.errors import FitError
from jmr.numerics.objective import Evaluation
from jmr.numerics.operators.trees import inexact, real_dtype
from jmr.numerics.solution import Solution, Status
from jmr.numerics.solvers.base import State
from jmr.numerics.solvers.line_search import Lbfgs, Trial, falls_enough

_SPAN = 5  # steps over which the gain is judged
_FLAT_SLOPE = 1e-6  # of the squared gradient at the start
_ROUNDING = 1e-5  # of an objective that is a long sum in float32


class ScaledLbfgs(Lbfgs):
    """It stops when the objective falls by less than `tolerance` per step."""

    def units(self, objective: Any, point: PyTree) -> PyTree:
        return jax.tree.map(lambda _: jnp.ones((), real_dtype(point)), point)

    def fresh_length(self, found: Evaluation) -> Array:
        return jnp.ones_like(found.objective)

    def accepts(self, objective: Any, state: State, length: Array, found: Evaluation) -> Array:
        return falls_enough(state, length, found)

    def first_watch(self, zero: Array) -> PyTree:
        return jnp.full(_SPAN, jnp.inf, zero.dtype), zero

    def verdict(
        self, objective: Any, state: State, point: PyTree, found: Evaluation, moves: Array
    ) -> tuple[PyTree, Array]:
        recent, first_slope = state.memory.watch
        slope = state.memory.slope
        first_slope = jnp.where(state.steps == 0, slope, first_slope)
        gains_little = recent[0] - found.objective < _SPAN * self.tolerance
        # At a minimum, rounding hides the little that is left to gain. Elsewhere it is stuck.
        hidden = jnp.maximum(_FLAT_SLOPE * first_slope, _ROUNDING * jnp.abs(found.objective))
        is_flat = slope <= jnp.maximum(2 * self.tolerance, hidden)
        is_a_step = moves & (state.steps >= 0)
        recent = jnp.where(is_a_step, jnp.append(recent[1:], found.objective), recent)
        return (recent, first_slope), jnp.where(
            moves, gains_little, is_flat & state.memory.is_fresh
        )


def lbfgs(
    value_and_gradient: Callable[[PyTree], tuple[ScalarLike, PyTree]],
    start: PyTree,
    *,
    tolerance: float,
    max_iterations: int,
    on_step: Callable[[int, PyTree], None] = lambda done, point: None,
) -> Solution[PyTree]:
    """Minimise until the objective (the history) falls by less than `tolerance` per step.

    The function is called from Python, so it need not be written in JAX. Scale the unknowns so
    that the curvature is near one. The objective may return infinity to refuse a point.
    """
    solver, objective = ScaledLbfgs(tolerance=tolerance), _OnHost(value_and_gradient)
    state, history = solver.start(objective, inexact(start)), []
    while state.status is Status.ITERATION_LIMIT and state.steps < max_iterations:
        state = _turn(solver, state, solver.search(objective, state, _python_loop))
        if not jnp.isfinite(state.objective):
            raise FitError("The objective is not finite at the starting point.")
        if state.steps > len(history):
            history.append(float(state.objective))
            on_step(len(history), state.point)
    return Solution(value=state.point, status=state.status, history=tuple(history))


@dataclass(frozen=True)
class _OnHost:
    value_and_gradient: Callable

    def evaluate(self, point: PyTree) -> Evaluation:
        value, gradient = self.value_and_gradient(point)
        value = jnp.asarray(value, real_dtype(point))
        gradient = jax.tree.map(lambda own, leaf: jnp.asarray(own, leaf.dtype), gradient, point)
        return Evaluation(value, gradient, value)


@jax.jit
def _turn(solver: ScaledLbfgs, state: State, trial: Trial) -> State:
    return solver.turn(None, state, trial)


def _python_loop(goes_on: Callable, step: Callable, carry: Any) -> Any:
    while goes_on(carry):
        carry = step(carry)
    return carry
