"""Linear equations dx/dt = Lx + f whose operator is a stencil, and their gradients.

For such an equation an explicit Runge-Kutta step is a polynomial in L, evaluated by Horner's rule
with the divisors below. The number of steps may be decided while the program runs. Automatic
differentiation can reverse that only through a loop of the greatest length, so the adjoint is
written out. It keeps one state per interval and recomputes the rest.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jmr.numerics.operators.adjoints import with_transpose
from jmr.numerics.operators.stencils import shifted

RUNGE_KUTTA_4 = (4, 3, 2, 1)
DORMAND_PRINCE = (5, 5, 4, 3, 2, 1)


def flat_offset(shape: Sequence[int], axis: int, steps: int) -> int:
    """How far apart in the flattened array two voxels are that lie `steps` apart along an axis."""
    return steps * math.prod(shape[axis + 1 :])


class Stencil(eqx.Module):
    """x ↦ Σₖ weightsₖ[i]·x[i + offsetsₖ] on a flattened grid, where each shift is a plain slice."""

    weights: tuple[Array, ...]
    offsets: tuple[int, ...] = eqx.field(static=True)

    @property
    def reach(self) -> int:
        return max(map(abs, self.offsets))

    def padded(self, values: Float[Array, " voxel"]) -> Float[Array, " padded"]:
        # Fused into the slices, the padding would become a branch for every voxel.
        return jax.lax.optimization_barrier(jnp.pad(values, self.reach))

    def neighbours(self, padded: Float[Array, " padded"]) -> list[Array]:
        return [padded[self.reach + k : len(padded) - self.reach + k] for k in self.offsets]

    def on_padded(self, padded: Float[Array, " padded"]) -> Float[Array, " voxel"]:
        return functools.reduce(jnp.add, map(jnp.multiply, self.weights, self.neighbours(padded)))

    def __call__(self, values: Float[Array, " voxel"]) -> Float[Array, " voxel"]:
        return self.on_padded(self.padded(values))

    def transposed(self) -> "Stencil":
        opposite = tuple(-offset for offset in self.offsets)
        return Stencil(tuple(map(shifted, self.weights, opposite, [0] * len(opposite))), opposite)


class _Equation(NamedTuple):
    """All that the result has a derivative by."""

    stencil: Stencil
    states: Array
    forcing: Array


class _Schedule(eqx.Module):
    restarts: Array
    steps: Array
    step_lengths: Array
    divisors: tuple[int, ...] = eqx.field(static=True)
    most_steps: int = eqx.field(static=True)


def evolve(
    stencil: Stencil,
    states: Float[Array, "interval voxel"],
    restarts: Bool[Array, " interval"],
    forcing: Float[Array, "interval voxel"],
    steps: Int[Array, "*each"],
    divisors: tuple[int, ...],
    most_steps: int,
    durations: Float[ArrayLike, "*every"] | float = 1.0,
) -> Float[Array, "interval voxel"]:
    """The state at the end of each interval, after `steps` ≤ `most_steps` equal steps.

    An interval starts from its row of `states` if `restarts` says so, and else carries on. The
    `durations` count as constants: to vary the unit of time, scale the stencil and the forcing.
    """
    steps, restarts = jnp.broadcast_to(steps, restarts.shape), restarts.at[0].set(True)
    step_lengths = jnp.asarray(durations, states.dtype) / steps.astype(states.dtype)
    schedule = _Schedule(restarts, steps, step_lengths, divisors, most_steps)
    return _evolve(_Equation(stencil, states, forcing), schedule)


@jax.custom_jvp
def _evolve(equation: _Equation, schedule: _Schedule) -> Array:
    return _march(equation, schedule, functools.partial(jax.lax.fori_loop, 0))


@_evolve.defjvp
def _evolve_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    equation, schedule = primals
    ends = _evolve(equation, schedule)

    def derivative(change: _Equation) -> Array:
        return jax.jvp(lambda own: _evolve_plainly(own, schedule), (equation,), (change,))[1]

    transpose = functools.partial(_backward, equation, schedule, ends)
    return ends, with_transpose(derivative, transpose, tangents[0], ends)


def _evolve_plainly(equation: _Equation, schedule: _Schedule) -> Array:
    """The same result, in a form that JAX can differentiate in every way."""

    def repeat(count: Array, step: Callable, state: Array) -> Array:
        def step_if_due(index: Array, state: Array) -> Array:
            return jax.lax.cond(index < count, step, lambda _, same: same, index, state)

        return jax.lax.fori_loop(0, schedule.most_steps, jax.checkpoint(step_if_due), state)

    return _march(equation, schedule, repeat)


def _march(equation: _Equation, schedule: _Schedule, repeat: Callable) -> Array:
    stencil, states, forcing = equation

    def interval(state: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        start, force, restart, count, length = given
        state = repeat(
            count,
            lambda _, old: _step(stencil, old, force, length, schedule.divisors)[0],
            jnp.where(restart, start, state),
        )
        return state, state

    each = (states, forcing, schedule.restarts, schedule.steps, schedule.step_lengths)
    return jax.lax.scan(interval, jnp.zeros_like(states[0]), each)[1]


def _step(
    stencil: Stencil, state: Array, force: Array, length: Array, divisors: tuple[int, ...]
) -> tuple[Array, Float[Array, "stage padded"]]:
    """The next state, and the padded stages that the stencil was applied to."""

    def next_stage(stage: Array, part: Array) -> tuple[Array, Array]:
        padded = stencil.padded(stage)
        return state + (stencil.on_padded(padded) + force) * part, padded

    return jax.lax.scan(next_stage, state, length / jnp.array(divisors, state.dtype))


def _backward(
    equation: _Equation, schedule: _Schedule, ends: Array, cotangents: Array
) -> _Equation:
    stencil, states, forcing = equation
    restarts, divisors = schedule.restarts, schedule.divisors
    transposed = stencil.transposed()

    def undo_stage(cotangent: Array, part: Array) -> tuple[Array, tuple[Array, Array]]:
        earlier = transposed(cotangent * part)
        return earlier, (earlier, cotangent * part)

    def undo_step(stages: Array, length: Array, carry: tuple) -> tuple:
        cotangent, by_force, by_weights = carry
        parts = length / jnp.array(divisors, cotangent.dtype)
        _, (earlier, rates) = jax.lax.scan(undo_stage, cotangent, parts, reverse=True)
        shifts = zip(*map(stencil.neighbours, stages), strict=True)
        by_weights = tuple(
            total + sum(map(jnp.multiply, rates, shift))
            for total, shift in zip(by_weights, shifts, strict=True)
        )
        return cotangent + sum(earlier), by_force + sum(rates), by_weights

    def undo_interval(carry: tuple, index: Array) -> tuple:
        cotangent, by_weights, tape = carry
        start = jnp.where(restarts[index], states[index], ends[jnp.maximum(index - 1, 0)])
        count, length = schedule.steps[index], schedule.step_lengths[index]

        def record(step: Array, carry: tuple) -> tuple:
            state, stages = _step(stencil, carry[0], forcing[index], length, divisors)
            return state, carry[1].at[step].set(stages)

        def replay(done: Array, carry: tuple) -> tuple:
            stages = jax.lax.optimization_barrier(tape[count - 1 - done])
            return undo_step(stages, length, carry)

        _, tape = jax.lax.fori_loop(0, count, record, (start, tape))
        first = (cotangent + cotangents[index], jnp.zeros_like(start), by_weights)
        cotangent, by_force, by_weights = jax.lax.fori_loop(0, count, replay, first)
        passed_on = jnp.where(restarts[index], 0, cotangent)
        return (passed_on, by_weights, tape), (cotangent - passed_on, by_force)

    nothing = jnp.zeros_like(states[0])
    padded_length = len(nothing) + 2 * stencil.reach
    tape = jnp.zeros((schedule.most_steps, len(divisors), padded_length), nothing.dtype)
    first = (nothing, (nothing,) * len(stencil.weights), tape)
    (_, by_weights, _), (by_states, by_forcing) = jax.lax.scan(
        undo_interval, first, jnp.arange(len(states)), reverse=True
    )
    return _Equation(Stencil(by_weights, stencil.offsets), by_states, by_forcing)
