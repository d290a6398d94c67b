"""Signals of fingerprinting and balanced steady-state scans."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, ScalarLike

from jmr.numerics.compute.batching import map_blocks
from jmr.numerics.compute.block_sizes import PHASE_GRAPHS
from jmr.numerics.compute.tracing import is_traced


class FingerprintTrain(eqx.Module):
    """A gradient-spoiled train, perhaps after an inversion. Scalars hold for all pulses."""

    flip_deg: Float[ArrayLike, " pulse"]
    tr_ms: ArrayLike
    te_ms: ArrayLike = 0.0
    phase_deg: ArrayLike = 0.0
    inversion_time_ms: ScalarLike | None = None
    """From the inversion to the first pulse; None if there is no inversion."""


def fingerprint(
    train: FingerprintTrain, t1_ms: ScalarLike, t2_ms: ScalarLike, b1: ScalarLike = 1.0
) -> Complex[Array, " pulse"]:
    """Signal of one tissue of unit magnetisation, by the extended phase graph.

    The receiver's phase is fixed: a lone pulse of phase φ gives sin(flip)·exp(iφ). `b1` scales the
    flip angles, but not the inversion, which is taken to be adiabatic.
    """
    return _phase_graph(train, jnp.asarray(_turns(train)), t1_ms, t2_ms, b1) + 0j


def _turns(train: FingerprintTrain) -> Inexact[ArrayLike, "*pulse"]:
    """exp(iφ) for each pulse. It is real if all phases are known to be 0° or 180°."""
    if is_traced(train.phase_deg):
        return jnp.exp(1j * jnp.deg2rad(jnp.asarray(train.phase_deg)))
    turns = np.exp(1j * np.deg2rad(np.asarray(train.phase_deg, float)))
    return np.asarray(np.real(turns) if np.abs(np.imag(turns)).max() < 1e-9 else turns)


def _phase_graph(
    train: FingerprintTrain, turns: Array, t1_ms: ScalarLike, t2_ms: ScalarLike, b1: ScalarLike
) -> Array:
    """Where `turns` is real, so are all states, at a quarter of the cost."""
    angles = jnp.deg2rad(jnp.asarray(train.flip_deg)) * b1
    _, turns, tr_ms = jnp.broadcast_arrays(angles, turns, jnp.asarray(train.tr_ms))

    def repeat(states: tuple[Array, ...], pulse: tuple[Array, ...]) -> tuple:
        dephasing, rephasing, longitudinal = states
        angle, turn, wait_ms = pulse
        kept, swapped, tipped = jnp.cos(angle / 2) ** 2, jnp.sin(angle / 2) ** 2, jnp.sin(angle)
        back = jnp.conj(turn)
        outward = kept * dephasing - swapped * turn**2 * rephasing + tipped * turn * longitudinal
        inward = kept * rephasing - swapped * back**2 * dephasing + tipped * back * longitudinal
        stored = tipped / 2 * (back * dephasing + turn * rephasing)
        along_field = jnp.cos(angle) * longitudinal - stored

        decay, recovery = jnp.exp(-wait_ms / t2_ms), jnp.exp(-wait_ms / t1_ms)
        dephasing = decay * jnp.concatenate([jnp.conj(inward[1:2]), outward[:-1]])
        rephasing = decay * jnp.pad(inward[1:], (0, 1))
        longitudinal = recovery * along_field + (1 - recovery) * at_rest
        return (dephasing, rephasing, longitudinal), outward[0]

    # Higher orders cannot rephase before the train ends.
    at_rest = jnp.zeros(len(angles) // 2 + 2, jnp.result_type(turns, angles)).at[0].set(1)
    delay_ms = train.inversion_time_ms
    start = 1 if delay_ms is None else 1 - 2 * jnp.exp(-jnp.asarray(delay_ms) / t1_ms)
    _, signal = jax.lax.scan(
        repeat, (0 * at_rest, 0 * at_rest, start * at_rest), (angles, turns, tr_ms)
    )
    return signal * jnp.exp(-jnp.asarray(train.te_ms) / t2_ms)


_many_phase_graphs = jax.jit(jax.vmap(_phase_graph, in_axes=(None, None, 0, 0, 0)))


def fingerprints(
    train: FingerprintTrain, t1_ms: np.ndarray, t2_ms: np.ndarray, b1: np.ndarray | float = 1.0
) -> Inexact[np.ndarray, "... pulse"]:
    """`fingerprint` for arrays that broadcast together. It is real if all phases are 0° or 180°."""
    tissues = np.broadcast_arrays(*(np.asarray(values, float) for values in (t1_ms, t2_ms, b1)))
    on_device = jax.device_put((train, _turns(train)))
    of_block = functools.partial(_many_phase_graphs, *on_device)
    signals = map_blocks(of_block, *map(np.ravel, tissues), block=PHASE_GRAPHS)
    return signals.reshape(*tissues[0].shape, -1)


def ir_bssfp_signal(
    times_ms: Float[ArrayLike, " time"], flip_deg: ScalarLike, t1_ms: ScalarLike, t2_ms: ScalarLike
) -> Float[Array, " time"]:
    """Balanced steady-state free precession after an inversion and a half-angle pulse.

    This closed form holds on resonance, for a repetition time far below T2.
    """
    angle, ratio = jnp.deg2rad(jnp.asarray(flip_deg)), jnp.asarray(t1_ms) / t2_ms
    rate = jnp.cos(angle / 2) ** 2 / t1_ms + jnp.sin(angle / 2) ** 2 / t2_ms
    steady = jnp.sin(angle) / (ratio + 1 - jnp.cos(angle) * (ratio - 1))
    return steady - (steady + jnp.sin(angle / 2)) * jnp.exp(-rate * jnp.asarray(times_ms))
