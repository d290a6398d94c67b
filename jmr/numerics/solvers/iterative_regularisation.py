"""Nonlinear inverse problems by gradient steps with shrinkage, regularised by stopping early."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple, get_args

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jmr.errors import InputError
from jmr.numerics.objective import Objective
from jmr.numerics.operators.adjoints import Operator, largest_eigenvalue
from jmr.numerics.operators.trees import (
    add_scaled,
    choose,
    difference,
    inexact,
    inner,
    real_dtype,
)
from jmr.numerics.penalties.entrywise import l1
from jmr.numerics.penalties.shrinkage import Duals, Shrinkage
from jmr.numerics.solution import Solution, Status
from jmr.numerics.solvers.base import Solver, State
from jmr.numerics.solvers.loops import follow
from jmr.numerics.solvers.nesterov import momentum

Scheme = Literal["landweber", "steepest", "nesterov"]

_LANDWEBER_MARGIN = 0.9  # power iteration finds the largest curvature from below
_LEAST_GAIN = 1e-4  # of the residual


class _Memory(NamedTuple):
    previous: PyTree
    length: Array
    duals: Duals
    best: PyTree
    least_misfit: Array
    last_gain: Array
    """The last step that lowered the residual."""


class Landweber(Solver):
    """Gradient steps and shrinkage, for ill-posed problems that are regularised by stopping early.

    It stops at `noise_norm`, or when the residual has not fallen for `patience` steps, and then
    gives the point with the least residual. To find a minimum, use `Nesterov` instead.
    """

    scheme: str = eqx.field(default="nesterov", static=True)
    """Steps of one length; steps of the best length along the gradient; or these with momentum."""
    patience: Any = eqx.field(default=math.inf, kw_only=True)
    inverse_metric: Operator | None = eqx.field(default=None, kw_only=True)
    """H⁻¹, where xᵀHx is the square of the norm in which the descent is steepest."""

    shrinks: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.scheme not in get_args(Scheme):
            raise InputError(f"The scheme must be one of {get_args(Scheme)}, not {self.scheme!r}.")

    @property
    def seeks_minimum(self) -> bool:
        return False

    def start(self, objective: Objective, point: PyTree) -> State:
        length = jnp.zeros((), real_dtype(point))
        if self.scheme == "landweber":
            hessian = objective.hessian(point)
            largest = largest_eigenvalue(lambda x: self._raised(hessian(x)), point)
            length = _LANDWEBER_MARGIN / largest
        duals = Shrinkage.of(objective.penalty).first_duals(point)
        return State.first(
            point, _Memory(point, length, duals, point, length + jnp.inf, jnp.int32(-1))
        )

    def step(self, objective: Objective, state: State) -> State:
        old: _Memory = state.memory
        ahead, length = state.point, old.length
        if self.scheme == "nesterov":
            ahead = add_scaled(ahead, momentum(state.steps), difference(ahead, old.previous))

        found, curvature = objective.evaluate_with_curvature(ahead)
        uphill = self._raised(found.gradient)
        if self.scheme != "landweber":
            length = inner(found.gradient, uphill) / (curvature(uphill) + 1e-30)
        shrinkage, tolerance = Shrinkage.of(objective.penalty), self.tolerance_for(ahead)
        downhill = add_scaled(ahead, -length, uphill)
        point, duals = shrinkage(downhill, length, old.duals, ahead, tolerance)

        best = choose(found.misfit < old.least_misfit, state.point, old.best)
        gains = found.misfit < (1 - _LEAST_GAIN) * old.least_misfit
        last_gain = jnp.where(gains, state.steps, old.last_gain)
        is_done = state.steps - last_gain >= self.patience
        if self.noise_norm is not None:
            is_done |= found.misfit <= self.noise_norm

        least_misfit = jnp.minimum(found.misfit, old.least_misfit)
        memory = _Memory(state.point, length, duals, best, least_misfit, last_gain)
        point = choose(is_done, best, point)
        state = State(point, memory, found.objective, found.misfit, state.steps + 1, state.code)
        return state.ended_if(is_done, Status.CONVERGED)

    def _raised(self, gradient: PyTree) -> PyTree:
        return gradient if self.inverse_metric is None else self.inverse_metric(gradient)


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
    """`invert_with_progress`, with the penalty `l1` and the solver `Landweber`."""
    solver = Landweber(
        scheme,
        noise_norm=noise_norm,
        patience=patience,
        inverse_metric=problem.inverse_metric,
        max_iterations=max_iterations,
    )
    penalty = l1(problem.shrinkage, power=problem.power)
    objective = Objective(problem.forward, problem.data, penalty)
    return follow(solver, objective, inexact(start), on_step)
