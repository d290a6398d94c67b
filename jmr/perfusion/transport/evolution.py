"""Linear equations dx/dt = Lx + f whose operator is a stencil, and their gradients.

For such an equation an explicit Runge-Kutta step is a polynomial in L, evaluated by Horner's rule
with the divisors below. The number of steps may be decided while the program runs, which automatic
differentiation cannot reverse, so the adjoint is written out. It keeps one state per interval and
recomputes the rest.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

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


@functools.partial(jax.custom_vjp, nondiff_argnums=(6, 7))
def _evolve(
    stencil: Stencil,
    states: Array,
    restarts: Array,
    forcing: Array,
    steps: Array,
    step_lengths: Array,
    divisors: tuple[int, ...],
    most_steps: int,
) -> Array:
    def interval(state: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        start, restart, force, count, length = given
        state = jax.lax.fori_loop(
            0,
            count,
            lambda _, old: _step(stencil, old, force, length, divisors)[0],
            jnp.where(restart, start, state),
        )
        return state, state

    return jax.lax.scan(interval, states[0], (states, restarts, forcing, steps, step_lengths))[1]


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

    An interval starts from its row of `states` if `restarts` says so, and else carries on.
    """
    steps, restarts = jnp.broadcast_to(steps, restarts.shape), restarts.at[0].set(True)
    step_lengths = jnp.asarray(durations, states.dtype) / steps.astype(states.dtype)
    return _evolve(stencil, states, restarts, forcing, steps, step_lengths, divisors, most_steps)


def _step(
    stencil: Stencil, state: Array, force: Array, length: Array, divisors: tuple[int, ...]
) -> tuple[Array, Float[Array, "stage padded"]]:
    """The next state, and the padded stages that the stencil was applied to."""

    def next_stage(stage: Array, part: Array) -> tuple[Array, Array]:
        padded = stencil.padded(stage)
        return state + (stencil.on_padded(padded) + force) * part, padded

    return jax.lax.scan(next_stage, state, length / jnp.array(divisors, state.dtype))


def _forward(*arguments: Any) -> tuple:
    ends = _evolve(*arguments)
    return ends, (*arguments[:6], ends)


def _backward(divisors: tuple[int, ...], most_steps: int, saved: tuple, cotangents: Array) -> tuple:
    stencil, states, restarts, forcing, steps, step_lengths, ends = saved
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
        count, length = steps[index], step_lengths[index]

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
    tape = jnp.zeros((most_steps, len(divisors), len(nothing) + 2 * stencil.reach), nothing.dtype)
    first = (nothing, (nothing,) * len(stencil.weights), tape)
    (_, by_weights, _), (by_states, by_forcing) = jax.lax.scan(
        undo_interval, first, jnp.arange(len(states)), reverse=True
    )
    return Stencil(by_weights, stencil.offsets), by_states, None, by_forcing, None, None


_evolve.defvjp(_forward, _backward)
