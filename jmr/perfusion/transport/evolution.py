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
from jaxtyping import Array, Bool, Float, Int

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


@functools.partial(jax.custom_vjp, nondiff_argnums=(5, 6))
def _evolve(
    stencil: Stencil,
    states: Array,
    restarts: Array,
    forcing: Array,
    steps: Array,
    divisors: tuple[int, ...],
    most_steps: int,
) -> Array:
    def interval(state: Array, given: tuple[Array, ...]) -> tuple[Array, Array]:
        state = jnp.where(given[1], given[0], state)
        state = jax.lax.fori_loop(
            0, steps, lambda _, old: _step(stencil, old, given[2], steps, divisors)[0], state
        )
        return state, state

    return jax.lax.scan(interval, states[0], (states, restarts, forcing))[1]


def evolve(
    stencil: Stencil,
    states: Float[Array, "interval voxel"],
    restarts: Bool[Array, " interval"],
    forcing: Float[Array, "interval voxel"],
    steps: Int[Array, ""],
    divisors: tuple[int, ...],
    most_steps: int,
) -> Float[Array, "interval voxel"]:
    """The state at the end of each unit interval, after `steps` ≤ `most_steps` equal steps.

    An interval starts from its row of `states` if `restarts` says so, and else carries on.
    """
    return _evolve(stencil, states, restarts.at[0].set(True), forcing, steps, divisors, most_steps)


def _step(
    stencil: Stencil, state: Array, force: Array, steps: Array, divisors: tuple[int, ...]
) -> tuple[Array, list[Array]]:
    """The next state, and the padded stages that the stencil was applied to."""
    stage, stages = state, []
    for divisor in divisors:
        stages.append(stencil.padded(stage))
        stage = state + (stencil.on_padded(stages[-1]) + force) * _length(steps, divisor, state)
    return stage, stages


def _length(steps: Array, divisor: int, like: Array) -> Array:
    return 1 / (divisor * steps).astype(like.dtype)


def _forward(*arguments: Any) -> tuple:
    ends = _evolve(*arguments)
    return ends, (*arguments[:5], ends)


def _backward(divisors: tuple[int, ...], most_steps: int, saved: tuple, cotangents: Array) -> tuple:
    stencil, states, restarts, forcing, steps, ends = saved
    transposed = stencil.transposed()

    def undo_step(stages: list[Array], carry: tuple) -> tuple:
        cotangent, by_force, by_weights = carry
        by_state, rates = cotangent, []
        for divisor in reversed(divisors):
            rates.append(transposed.padded(cotangent * _length(steps, divisor, cotangent)))
            cotangent = transposed.on_padded(rates[-1])
            by_state += cotangent
        rates = [rate[stencil.reach : len(rate) - stencil.reach] for rate in reversed(rates)]
        shifts = zip(*map(stencil.neighbours, stages), strict=True)
        by_weights = tuple(
            total + sum(map(jnp.multiply, rates, shift))
            for total, shift in zip(by_weights, shifts, strict=True)
        )
        return by_state, by_force + sum(rates), by_weights

    def undo_interval(carry: tuple, index: Array) -> tuple:
        cotangent, by_weights, tape = carry
        start = jnp.where(restarts[index], states[index], ends[jnp.maximum(index - 1, 0)])

        def record(step: Array, carry: tuple) -> tuple:
            state, stages = _step(stencil, carry[0], forcing[index], steps, divisors)
            return state, [row.at[step].set(new) for row, new in zip(carry[1], stages, strict=True)]

        def replay(done: Array, carry: tuple) -> tuple:
            return undo_step(
                jax.lax.optimization_barrier([row[steps - 1 - done] for row in tape]), carry
            )

        _, tape = jax.lax.fori_loop(0, steps, record, (start, tape))
        first = (cotangent + cotangents[index], jnp.zeros_like(start), by_weights)
        cotangent, by_force, by_weights = jax.lax.fori_loop(0, steps, replay, first)
        passed_on = jnp.where(restarts[index], 0, cotangent)
        return (passed_on, by_weights, tape), (cotangent - passed_on, by_force)

    nothing = jnp.zeros_like(states[0])
    tape = [
        jnp.zeros((most_steps, len(nothing) + 2 * stencil.reach), nothing.dtype) for _ in divisors
    ]
    first = (nothing, (nothing,) * len(stencil.weights), tape)
    (_, by_weights, _), (by_states, by_forcing) = jax.lax.scan(
        undo_interval, first, jnp.arange(len(states)), reverse=True
    )
    return Stencil(by_weights, stencil.offsets), by_states, None, by_forcing, None


_evolve.defvjp(_forward, _backward)
