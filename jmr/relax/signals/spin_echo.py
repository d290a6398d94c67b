"""Signals of multi-echo spin-echo scans."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, ScalarLike

from jmr.errors import InputError
from jmr.numerics.compute.batching import map_blocks, widest_float
from jmr.numerics.compute.block_sizes import ECHO_TRAINS
from jmr.relax.signals.slice_profile import (
    USUAL_TIME_BANDWIDTH,
    Turn,
    excited_magnetisation,
    selective_turn,
    slice_positions,
)
from jmr.settings.relax import SpinEchoModel


class SpinEchoTrain(eqx.Module):
    """A CPMG acquisition. The first echo comes after one spacing, unless stated."""

    echoes: int = eqx.field(static=True)
    spacing_ms: ScalarLike
    first_echo_ms: ScalarLike | None = None
    refocusing_deg: ArrayLike | Sequence[float] = 180.0
    """One angle for all pulses, or one for each echo."""
    refocusing_width: ScalarLike | None = None
    """For a 2-D scan: the refocused slab over the excited slice, each as its pulse's bandwidth over
    its gradient. None if the pulses act evenly."""
    time_bandwidth: ScalarLike | None = None
    """That product of its pulses; a higher one has sharper edges. If None, a fit estimates it, and
    a simulation takes 3."""

    @property
    def echo_times_ms(self) -> Float[Array, " echo"]:
        first_ms = self.spacing_ms if self.first_echo_ms is None else self.first_echo_ms
        return jnp.asarray(first_ms) + jnp.arange(self.echoes, dtype=float) * self.spacing_ms


def exponential_decay(train: SpinEchoTrain, t2_ms: ScalarLike) -> Float[Array, " echo"]:
    """Signal of one tissue of unit magnetisation under perfect pulses."""
    return jnp.exp(-train.echo_times_ms / t2_ms)


def echo_amplitudes(
    train: SpinEchoTrain, t2_ms: ScalarLike, b1: ScalarLike = 1.0, t1_ms: ScalarLike = 1000.0
) -> Float[Array, " echo"]:
    """Signal of one tissue of unit magnetisation, stimulated echoes included.

    This is the extended phase graph, summed over the slice's profile if the train has one. `b1`
    scales the excitation and the refocusing alike.
    """
    excited, turns = pulse_profile(train, b1)
    across_slice = jax.vmap(_phase_graph, (None, 0, 0, None, None))
    return across_slice(train, excited, turns, t2_ms, t1_ms).sum(axis=0)


def pulse_profile(train: SpinEchoTrain, b1: ScalarLike) -> tuple[Inexact[Array, " position"], Turn]:
    """At each position across the slice: the magnetisation excited, and each refocusing pulse."""
    excitation = jnp.pi / 2 * jnp.asarray(b1)
    refocusing = jnp.deg2rad(jnp.atleast_1d(jnp.asarray(train.refocusing_deg)) * b1)
    if refocusing.shape not in ((1,), (train.echoes,)):
        raise InputError(
            f"The refocusing angles have the shape {refocusing.shape}. Give one angle, or one for "
            f"each of the {train.echoes} echoes."
        )
    if train.refocusing_width is None:
        half_angles = refocusing[None] / 2
        return jnp.sin(excitation)[None], Turn(jnp.cos(half_angles), jnp.sin(half_angles))
    product = USUAL_TIME_BANDWIDTH if train.time_bandwidth is None else train.time_bandwidth
    positions, step = slice_positions(product)
    excited = step * excited_magnetisation(excitation, positions, product)
    return excited, selective_turn(refocusing, positions / train.refocusing_width, product)


def _phase_graph(
    train: SpinEchoTrain, excited: Array, turns: Turn, t2_ms: ScalarLike, t1_ms: ScalarLike
) -> Float[Array, " echo"]:
    """Only odd orders are occupied at a pulse. Under even pulses, the states are real.

    An echo's imaginary part cancels against that of the slice's other half.
    """
    alpha, beta = turns
    shares = (alpha**2, beta**2, 2 * alpha * beta, 1 - 2 * beta**2)
    shares = [jnp.broadcast_to(share, train.echoes) for share in shares]
    to_echo_ms = jnp.diff(train.echo_times_ms, prepend=0.0) / 2
    to_next_pulse_ms = to_echo_ms + jnp.asarray(train.spacing_ms) / 2

    def refocus(states: tuple[Array, ...], pulse: tuple) -> tuple[tuple[Array, ...], Array]:
        dephasing, rephasing, longitudinal = states
        wait_ms, kept, swapped, stored, unmoved = pulse
        outward = kept * dephasing + swapped * rephasing + stored * longitudinal
        inward = swapped * dephasing + kept.conj() * rephasing - stored.conj() * longitudinal
        along_field = (stored.conj() * rephasing - stored * dephasing) / 2 + unmoved * longitudinal

        decay = jnp.exp(-wait_ms / t2_ms)
        dephasing = decay * jnp.concatenate([inward[:1].conj(), outward[:-1]])
        rephasing = decay * jnp.pad(inward[1:], (0, 1))
        longitudinal = jnp.exp(-wait_ms / t1_ms) * along_field
        return (dephasing, rephasing, longitudinal), inward[0].real

    # Higher orders cannot rephase before the train ends.
    excited = excited * jnp.exp(-to_echo_ms[0] / t2_ms)
    empty = jnp.zeros(train.echoes // 2 + 1, jnp.result_type(excited, alpha))
    start = (empty.at[0].set(excited), empty, empty)
    _, echoes = jax.lax.scan(refocus, start, (to_next_pulse_ms, *shares))
    return echoes * jnp.exp(-to_echo_ms / t2_ms)


_many_amplitudes = jax.jit(jax.vmap(echo_amplitudes, in_axes=(None, 0, 0, None)))


def spin_echo_signals(
    train: SpinEchoTrain,
    t2_ms: np.ndarray,
    b1: np.ndarray | float,
    t1_ms: float = 1000.0,
    model: SpinEchoModel = "epg",
) -> Float[np.ndarray, "... echo"]:
    """`echo_amplitudes` for arrays of T2 and B1 that broadcast together, in float64 if possible."""
    t2_ms, b1 = np.broadcast_arrays(np.asarray(t2_ms, float), np.asarray(b1, float))
    with widest_float():
        if model == "exponential":
            return np.exp(-np.asarray(train.echo_times_ms) / t2_ms[..., None])
        signals = map_blocks(
            lambda t2_block, b1_block: _many_amplitudes(train, t2_block, b1_block, t1_ms),
            t2_ms.ravel(),
            b1.ravel(),
            block=ECHO_TRAINS,
        )
    signals = np.abs(signals) if model == "epg-magnitude" else signals
    return signals.reshape(*t2_ms.shape, train.echoes)
