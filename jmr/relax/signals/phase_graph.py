"""The extended phase graph of a train of pulses, at one position in the slice."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, Int

States = tuple[Array, Array, Array]
"""Dephasing, rephasing and longitudinal magnetisation, each by its order."""

_ROUNDINGS = (
    8  # a repeat that changes the steady state by less than this many roundings is the last
)


class Leftover(NamedTuple):
    """What a preparation leaves transverse, `tipped`·Mz + `regrown`, before its last crusher."""

    tipped: Complex[Array, " pulse"]
    regrown: Complex[Array, " pulse"]
    shift: Int[Array, " pulse"]
    """By that crusher, in orders."""


class Interval(NamedTuple):
    """What happens between each pulse and the one before it."""

    decay: Float[Array, " pulse"]
    """The factor on transverse magnetisation."""
    recovery: Float[Array, " pulse"]
    """The factor on longitudinal magnetisation."""
    regrown: Float[Array, " pulse"]
    diffusion: Float[Array, " pulse"] | None
    """Diffusivity × time × the spoiler's wave number squared. None if nothing diffuses."""
    leftover: Leftover | None


class Mixing(NamedTuple):
    """How each pulse mixes the states. Where these are real, so are all states."""

    kept: Inexact[Array, " pulse"]
    swapped: Inexact[Array, " pulse"]
    tipped: Inexact[Array, " pulse"]
    stored: Inexact[Array, " pulse"]
    unmoved: Float[Array, " pulse"]


def mixing(alpha: Inexact[Array, " pulse"], beta: Inexact[Array, " pulse"]) -> Mixing:
    """From the rotations' Cayley-Klein parameters."""
    unmoved = 1 - 2 * (beta * beta.conj()).real
    return Mixing(alpha.conj() ** 2, beta**2, 2 * alpha.conj() * beta, alpha * beta, unmoved)


def echoes(
    intervals: Interval,
    pulses: Mixing,
    windings: Complex[Array, " visible"] | None,
    *,
    orders: int,
    balanced: bool,
    periodic: bool,
) -> Inexact[Array, " pulse"]:
    """The transverse magnetisation just after each pulse.

    It is that of order 0, and of the next orders with the phases that `windings` gives them here.
    """
    at_rest = jnp.zeros(orders, jnp.result_type(*pulses, intervals.decay)).at[0].set(1)

    def repeat(states: States, own: tuple[Interval, Mixing]) -> tuple[States, Array]:
        interval, pulse = own
        states = _mixed(_relaxed(states if balanced else _spoiled(states), interval), pulse)
        echo = states[0][0]
        if windings is not None:
            outward, inward = (windings * own[1 : len(windings) + 1] for own in states[:2])
            echo += (outward + inward.conj()).sum()
        return states, echo

    def play(states: States) -> tuple[States, Array]:
        return jax.lax.scan(repeat, states, (intervals, pulses))

    start = (0 * at_rest, 0 * at_rest, at_rest)
    if periodic:
        start = _steady_state(lambda states: play(states)[0], start)
    return play(start)[1]


def _spoiled(states: States) -> States:
    dephasing, rephasing, longitudinal = states
    dephasing = jnp.concatenate([rephasing[1:2].conj(), dephasing[:-1]])
    return dephasing, jnp.pad(rephasing[1:], (0, 1)), longitudinal


def _relaxed(states: States, interval: Interval) -> States:
    dephasing, rephasing, longitudinal = states
    order = jnp.arange(len(longitudinal), dtype=float)
    if interval.diffusion is not None:
        # The mean of the squared order, while an even gradient takes it to its present value.
        dephasing = dephasing * jnp.exp(-interval.diffusion * (order**2 - order + 1 / 3))
        rephasing = rephasing * jnp.exp(-interval.diffusion * (order**2 + order + 1 / 3))
        longitudinal = longitudinal * jnp.exp(-interval.diffusion * order**2)
    dephasing, rephasing = interval.decay * dephasing, interval.decay * rephasing
    if interval.leftover is not None:
        outward, inward = _left_transverse(longitudinal, interval.leftover)
        dephasing, rephasing = dephasing + outward, rephasing + inward
    return dephasing, rephasing, interval.recovery * longitudinal + interval.regrown * (order == 0)


def _left_transverse(longitudinal: Array, left: Leftover) -> tuple[Array, Array]:
    def at(orders: Array) -> Array:
        values = longitudinal.at[jnp.abs(orders)].get(mode="fill", fill_value=0)
        return jnp.where(orders < 0, values.conj(), values)

    order = jnp.arange(len(longitudinal))
    outward = left.tipped * at(order - left.shift) + left.regrown * (order == left.shift)
    return outward, left.tipped.conj() * at(order + left.shift)


def _mixed(states: States, pulse: Mixing) -> States:
    dephasing, rephasing, longitudinal = states
    kept, swapped, tipped, stored, unmoved = pulse
    return (
        kept * dephasing - swapped * rephasing + tipped * longitudinal,
        kept.conj() * rephasing - swapped.conj() * dephasing + tipped.conj() * longitudinal,
        unmoved * longitudinal - stored.conj() * dephasing - stored * rephasing,
    )


def _steady_state(play: Callable[[States], States], like: States) -> States:
    """The states that `play`, which is affine and shrinks all differences, leaves as they are."""
    regrown, carried_over = jax.linearize(play, jax.tree.map(jnp.zeros_like, like))

    def lost(states: States) -> States:
        return jax.tree.map(jnp.subtract, states, carried_over(states))

    return jax.lax.custom_linear_solve(lost, regrown, _sum_of_repeats, _sum_of_repeats)


def _sum_of_repeats(lost: Callable[[States], States], first: States) -> States:
    """Solve lost(x) = first, by adding up what is left of `first` after each repeat."""

    def size(states: States) -> Array:
        return jnp.abs(jnp.stack(states)).max()

    def add_repeat(sums: tuple[States, States]) -> tuple[States, States]:
        total, term = sums
        term = jax.tree.map(jnp.subtract, term, lost(term))
        return jax.tree.map(jnp.add, total, term), term

    negligible = _ROUNDINGS * jnp.finfo(first[0].dtype).eps * size(first)
    return jax.lax.while_loop(lambda sums: size(sums[1]) > negligible, add_repeat, (first, first))[
        0
    ]
