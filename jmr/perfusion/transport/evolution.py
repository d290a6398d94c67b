"""Linear equations dx/dt = Lx + f whose operator is a stencil, and their gradients.

The number of steps may be decided while the program runs. Automatic differentiation can reverse
that only through a loop of the greatest length, so the adjoint is written out. It keeps one state
per interval and recomputes the rest.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jmr.numerics.operators.adjoints import with_transpose
from jmr.perfusion.transport.stepping import Padded, Stencil, Stepper, middle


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


class _Cotangents(NamedTuple):
    """The derivatives by a step's state, and their sums so far by the force and the weights."""

    state: Array
    force: Array
    weights: tuple[Array, ...]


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
    return _march(equation, schedule, Stepper.step, functools.partial(jax.lax.fori_loop, 0))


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

    return _march(equation, schedule, Stepper.step_in_a_loop, repeat)


def _march(equation: _Equation, schedule: _Schedule, step: Callable, repeat: Callable) -> Array:
    stencil, states, forcing = equation
    stepper = Stepper.of(stencil, schedule.divisors)

    def interval(state: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        start, force, restart, count, length = given
        force = stepper.padded(force)
        state = jnp.where(restart, start, state)
        state = repeat(count, lambda _, old: step(stepper, old, force, length), state)
        return state, state

    each = (states, forcing, schedule.restarts, schedule.steps, schedule.step_lengths)
    return jax.lax.scan(interval, jnp.zeros_like(states[0]), each)[1]


def _backward(
    equation: _Equation, schedule: _Schedule, ends: Array, cotangents: Array
) -> _Equation:
    stencil, states, forcing = equation
    restarts, stepper = schedule.restarts, Stepper.of(stencil, schedule.divisors)

    def undo_interval(carry: tuple, index: Array) -> tuple:
        cotangent, by_weights, tape = carry
        start = jnp.where(restarts[index], states[index], ends[jnp.maximum(index - 1, 0)])
        count, length = schedule.steps[index], schedule.step_lengths[index]
        force = stepper.padded(forcing[index])

        def record(step: Array, tape: Array) -> Array:
            return tape.at[step].set(stepper.step(tape[step - 1], force, length))

        def replay(done: Array, sums: _Cotangents) -> _Cotangents:
            return _undo_step(stepper, tape[count - 1 - done], force, length, sums)

        tape = jax.lax.fori_loop(1, count, record, tape.at[0].set(start))
        first = _Cotangents(cotangent + cotangents[index], jnp.zeros_like(start), by_weights)
        cotangent, by_force, by_weights = jax.lax.fori_loop(0, count, replay, first)
        passed_on = jnp.where(restarts[index], 0, cotangent)
        return (passed_on, by_weights, tape), (cotangent - passed_on, by_force)

    nothing = jnp.zeros_like(states[0])
    tape = jnp.zeros((schedule.most_steps, len(nothing)), nothing.dtype)
    first = (nothing, (nothing,) * len(stencil.weights), tape)
    (_, by_weights, _), (by_states, by_forcing) = jax.lax.scan(
        undo_interval, first, jnp.arange(len(states)), reverse=True
    )
    return _Equation(Stencil(by_weights, stencil.offsets), by_states, by_forcing)


def _undo_step(
    stepper: Stepper, state: Array, force: Padded, length: Array, sums: _Cotangents
) -> _Cotangents:
    voxels, parts = len(state), stepper.parts(length)
    stages = stepper.stages(state, force, length)[:-1]
    by_stages = [middle(own, voxels) for own in stepper.cotangents(sums.state, length)]
    by_rates = [part * cotangent for part, cotangent in zip(parts, by_stages[1:], strict=True)]

    def by_weight(total: Array, offset: int) -> Array:
        neighbours = (middle(stage, voxels, offset) for stage in stages)
        return total + sum(map(jnp.multiply, by_rates, neighbours))

    return _Cotangents(
        state=functools.reduce(jnp.add, by_stages),
        force=sums.force + sum(by_rates),
        weights=tuple(map(by_weight, sums.weights, stepper.offsets)),
    )
