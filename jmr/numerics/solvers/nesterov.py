"""Nesterov's accelerated descent with shrinkage, which finds the length of its own steps."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jmr.numerics.derivatives.implicit import Minimum
from jmr.numerics.objective import Evaluation, Objective
from jmr.numerics.operators.trees import (
    add_scaled,
    choose,
    difference,
    inner,
    norm,
    real_dtype,
    scaled,
    zeros_like,
)
from jmr.numerics.penalties.shrinkage import Duals, Shrinkage
from jmr.numerics.solution import Status
from jmr.numerics.solvers.base import Solver, State, first_length, rounding

_GROWTH = 1.5
_QUICK_FALL = 0.95
"""A nonlinear model's curvature changes while the objective falls quickly. The length grows only
then, and at restarts: a length that kept growing would upset the momentum again and again."""
_QUIET_STEPS = 2  # momentum passes through slow turns
_RUN_UP = 100  # steps after a restart, in which an ill-posed problem may need to gather speed
_INEXACT_SLACK = 10  # steps cannot get as small as the error of the shrinkage within them


class _Memory(NamedTuple):
    ahead: PyTree
    """Where the next step starts: the point, carried on by its momentum."""
    gradient: PyTree
    velocity: PyTree
    age: Array
    length: Array
    duals: Duals
    quiet_steps: Array


def momentum(age: Any) -> Array:
    return jnp.maximum(age - 1, 0) / (age + 2)


class Nesterov(Solver):
    """FISTA with restarts. It handles every penalty, and needs one gradient in each step.

    Some shrinkage is itself an iteration, as for total variation. That then takes the `tolerance`,
    and the solver's own steps take ten times as much.
    """

    shrinks: ClassVar[bool] = True

    def start(self, objective: Objective, point: PyTree) -> State:
        shrinkage, zero = Shrinkage.of(objective.penalty), jnp.zeros((), real_dtype(point))
        point = shrinkage.direct_step(point, zero)  # into any bounds
        found, duals = objective.evaluate(point), shrinkage.first_duals(point)
        length = first_length(found)
        memory = _Memory(point, found.gradient, zeros_like(point), zero, length, duals, zero)
        return State.first(point, memory)._replace(objective=found.objective, misfit=found.misfit)

    def step(self, objective: Objective, state: State) -> State:
        old: _Memory = state.memory
        shrinkage, tolerance = Shrinkage.of(objective.penalty), self.tolerance_for(state.point)
        downhill = add_scaled(old.ahead, -old.length, old.gradient)
        point, duals = shrinkage(downhill, old.length, old.duals, old.ahead, tolerance)

        # Summed from its parts, a move that is too small for x to show still builds momentum.
        move = add_scaled(difference(point, downhill), -old.length, old.gradient)
        velocity = add_scaled(move, momentum(old.age), old.velocity)
        # Momentum that points uphill is dropped, which makes the convergence linear.
        restarts, speeds_up = inner(move, velocity) < 0, norm(velocity) > norm(old.velocity)
        if shrinkage.indirect:  # momentum would keep the errors of inexact shrinkage circling
            restarts |= speeds_up & (old.age >= _RUN_UP)
        age = jnp.where(restarts, 0, old.age + 1)
        ahead = add_scaled(point, momentum(age), velocity)

        found, scale = objective.evaluate(ahead), objective.scale(state.objective)
        is_safe, length = _judge_length(state, ahead, found, scale)
        slack = _INEXACT_SLACK if shrinkage.indirect else 1
        is_quiet = self.has_settled(point, velocity, scaled(1 / old.length, move), scale, slack)
        # A small step that gathers speed says nothing either way.
        quiet_steps = jnp.where(is_quiet, old.quiet_steps + ~speeds_up, 0)
        memory = _Memory(ahead, found.gradient, velocity, age, length, duals, quiet_steps)
        taken = State(point, memory, found.objective, found.misfit, state.steps, state.code)

        retry = state._replace(memory=old._replace(length=length, age=0 * age))
        state = choose(is_safe, taken, retry)._replace(steps=state.steps + 1)
        state = state.ended_if(~(length > 0), Status.STALLED)
        return state.ended_if(is_safe & (quiet_steps >= _QUIET_STEPS), Status.CONVERGED)

    def minimum(self, state: State) -> Minimum:
        return Minimum(state.point, state.memory.length, state.memory.duals)


def _judge_length(
    state: State, ahead: PyTree, found: Evaluation, scale: Array
) -> tuple[Array, Array]:
    """Whether the curvature met on the way `ahead` allowed this length; and the next length."""
    old: _Memory = state.memory
    way = difference(ahead, old.ahead)
    distance = norm(way)
    curvature = norm(difference(found.gradient, old.gradient)) / distance
    curvature = jnp.where(distance > 0, curvature, 0)
    # A long step can cross a hill, and find the same gradient beyond it.
    ceiling = state.objective + inner(old.gradient, way) + distance**2 / old.length
    is_safe = (old.length * curvature <= 2) & (found.objective <= ceiling + rounding(state, scale))
    may_grow = (old.age == 0) | (found.objective < _QUICK_FALL * state.objective)
    if_safe = jnp.minimum(jnp.where(may_grow, _GROWTH, 1) * old.length, 1 / curvature)
    if_unsafe = jnp.clip(jnp.nan_to_num(1 / curvature), old.length / 10, old.length / 2)
    return is_safe, jnp.where(is_safe, if_safe, if_unsafe)
