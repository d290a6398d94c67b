"""Solvers for smooth objectives, which choose a direction and then search along it."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from jmr.numerics.objective import Evaluation, Objective
from jmr.numerics.operators.trees import (
    add_scaled,
    choose,
    difference,
    inner,
    real_dtype,
    zeros_like,
)
from jmr.numerics.solution import Status
from jmr.numerics.solvers.base import Solver, State, first_length, rounding, sensitivity
from jmr.numerics.solvers.units import in_units, natural_units

_SHORTENING = 0.3
_SUFFICIENT_FALL = 1e-4  # of what the slope promises (Armijo)
_FRESH_TRIES, _TRIES = 30, 5  # a direction that fails is given up for the gradient's
_QUIET_STEPS, _IDLE_TURNS = 3, 10


class Line(NamedTuple):
    """The next search: from the solver's point, against `uphill`, with a first `length`."""

    gradient: PyTree
    uphill: PyTree
    slope: Array
    length: Array
    is_fresh: Array
    """Whether the direction is the gradient itself, with all earlier steps forgotten."""
    directions: PyTree
    """What the solver keeps to choose directions."""
    watch: PyTree
    """What it keeps to know when to stop."""


class Trial(NamedTuple):
    """A point on the line."""

    length: Array
    found: Evaluation
    is_accepted: Array
    tries_left: Array


class _Watch(NamedTuple):
    quiet_steps: Array
    lows: Array
    """The least objective so far, and the least `sensitivity`."""
    idle_turns: Array


class LineSearch(Solver):
    """Its first step, which is not counted, only evaluates the start.

    The program then holds the objective only once, which halves the time to compile it.
    """

    @abc.abstractmethod
    def first_directions(self, objective: Any, point: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def direction(
        self, objective: Any, point: PyTree, found: Evaluation, old: Line, is_fresh: Array
    ) -> tuple[PyTree, Array, PyTree]:
        """The way uphill, the length to try first, and what to keep for the next direction."""

    def first_watch(self, zero: Array) -> PyTree:
        return _Watch(zero, jnp.full(2, jnp.inf, zero.dtype), zero)

    def start(self, objective: Any, point: PyTree) -> State:
        nothing, zero = zeros_like(point), jnp.zeros((), real_dtype(point))
        directions, watch = self.first_directions(objective, point), self.first_watch(zero)
        line = Line(nothing, nothing, zero + 1, zero, jnp.array(True), directions, watch)
        return State.first(point, line, steps=-1)

    def step(self, objective: Any, state: State) -> State:
        return self.turn(objective, state, self.search(objective, state, jax.lax.while_loop))

    def search(self, objective: Any, state: State, loop: Callable[..., Trial]) -> Trial:
        """The first point downhill that gains enough, if there is one."""
        line: Line = state.memory

        def attempt(last: Trial) -> Trial:
            length = _SHORTENING * last.length
            found = objective.evaluate(add_scaled(state.point, -length, line.uphill))
            is_accepted = (state.steps < 0) | self.accepts(objective, state, length, found)
            return Trial(length, found, is_accepted, last.tries_left - 1)

        tries = jnp.where(line.slope > 0, jnp.where(line.is_fresh, _FRESH_TRIES, _TRIES), 0)
        here = Evaluation(state.objective, line.gradient, state.misfit)
        first = Trial(line.length / _SHORTENING, here, jnp.array(False), tries)
        return loop(lambda trial: ~trial.is_accepted & (trial.tries_left > 0), attempt, first)

    def turn(self, objective: Any, state: State, trial: Trial) -> State:
        """Move to the trial if it was accepted, and choose the next line."""
        old: Line = state.memory
        moves, is_first = trial.is_accepted, state.steps < 0
        point = choose(moves, add_scaled(state.point, -trial.length, old.uphill), state.point)
        found = choose(moves, trial.found, Evaluation(state.objective, old.gradient, state.misfit))
        watch, has_converged = self.verdict(objective, state, point, found, moves)

        is_fresh = is_first | ~moves
        uphill, length, directions = self.direction(objective, point, found, old, is_fresh)
        slope = inner(uphill, found.gradient)
        line = Line(found.gradient, uphill, slope, length, is_fresh, directions, watch)
        state = State(point, line, found.objective, found.misfit, state.steps + moves, state.code)
        is_stuck = ~moves & old.is_fresh
        state = state.ended_if(is_stuck, Status.STALLED)
        return state.ended_if(has_converged & ~is_first, Status.CONVERGED)

    def accepts(self, objective: Any, state: State, length: Array, found: Evaluation) -> Array:
        """Near the minimum, rounding hides the objective's fall, but not that of its slope."""
        line: Line = state.memory
        ceiling = state.objective + rounding(state, objective.scale(state.objective))
        is_flatter = jnp.abs(inner(found.gradient, line.uphill)) < 0.9 * line.slope
        return falls_enough(state, length, found) | (is_flatter & (found.objective <= ceiling))

    def verdict(
        self, objective: Any, state: State, point: PyTree, found: Evaluation, moves: Array
    ) -> tuple[PyTree, Array]:
        """The next `watch`, and whether a solver that moves to the point has converged."""
        old: _Watch = state.memory.watch
        scale, change = objective.scale(found.objective), difference(point, state.point)
        is_quiet = self.has_settled(point, change, found.gradient, scale)
        quiet_steps = jnp.where(is_quiet, old.quiet_steps + moves, 0)
        has_settled = quiet_steps >= jnp.where(moves, _QUIET_STEPS, 1)

        # Rounding can also keep a solver wandering around the minimum, with no new low.
        lows = jnp.stack([found.objective, sensitivity(point, found.gradient)])
        idle_turns = jnp.where((lows < old.lows).any(), 0, old.idle_turns + 1)
        gains_nothing = (idle_turns >= _IDLE_TURNS) | (~moves & state.memory.is_fresh)
        # Then the objective is known to only half of its digits.
        is_flat = lows[1] <= self.tolerance_for(point) ** 0.5 * scale
        watch = _Watch(quiet_steps, jnp.minimum(lows, old.lows), idle_turns)
        return watch, has_settled | (gains_nothing & is_flat)


def falls_enough(state: State, length: Array, found: Evaluation) -> Array:
    return found.objective < state.objective - _SUFFICIENT_FALL * length * state.memory.slope


class Lbfgs(LineSearch):
    """L-BFGS, for any smooth objective. It learns the curvature from the last `memory` steps."""

    memory: int = eqx.field(default=8, static=True, kw_only=True)

    def first_directions(self, objective: Any, point: PyTree) -> PyTree:
        _, kept = self._update(point, point, optax.scale_by_lbfgs(self.memory).init(point), True)
        return self.units(objective, point), kept

    def direction(
        self, objective: Any, point: PyTree, found: Evaluation, old: Line, is_fresh: Array
    ) -> tuple[PyTree, Array, PyTree]:
        units, kept = old.directions
        gradient = in_units(found.gradient, units, 1)
        uphill, kept = self._update(in_units(point, units, -1), gradient, kept, is_fresh)
        length = jnp.where(is_fresh, self.fresh_length(found._replace(gradient=gradient)), 1)
        return in_units(choose(is_fresh, gradient, uphill), units, 1), length, (units, kept)

    def units(self, objective: Any, point: PyTree) -> PyTree:
        return natural_units(objective, point)

    def fresh_length(self, found: Evaluation) -> Array:
        return first_length(found)

    def _update(self, point: PyTree, gradient: PyTree, kept: Any, is_fresh: Any) -> tuple:
        # Steps of no weight are forgotten, and that is cheaper than clearing them.
        forget = functools.partial(jnp.where, is_fresh, 0)
        kept = kept._replace(count=forget(kept.count), weights_memory=forget(kept.weights_memory))
        with jax.default_matmul_precision("highest"):
            return optax.scale_by_lbfgs(self.memory).update(gradient, kept, point)


class ConjugateGradients(LineSearch):
    """The method of choice for a linear model under a quadratic penalty. It keeps one direction.

    For any other smooth objective it is Polak and Ribière's method.
    """

    def first_directions(self, objective: Any, point: PyTree) -> PyTree:
        return None

    def direction(
        self, objective: Objective, point: PyTree, found: Evaluation, old: Line, is_fresh: Array
    ) -> tuple[PyTree, Array, PyTree]:
        gradient = found.gradient
        novelty = inner(gradient, difference(gradient, old.gradient))
        kept = jnp.where(is_fresh, 0, jnp.maximum(novelty / inner(old.gradient, old.gradient), 0))
        uphill = add_scaled(gradient, kept, old.uphill)
        _, curvature = objective.evaluate_with_curvature(point)
        length = inner(uphill, gradient) / curvature(uphill)
        is_usable = jnp.isfinite(length) & (length > 0)
        return uphill, jnp.where(is_usable, length, first_length(found)), None
