"""Signals of fingerprinting and balanced steady-state scans."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, ScalarLike

from jmr.numerics.compute.batching import map_blocks
from jmr.numerics.compute.block_sizes import PHASE_GRAPHS, VECTORS
from jmr.numerics.compute.tracing import is_traced
from jmr.relax.signals.excitation import excitation
from jmr.relax.signals.orders import all_orders, needed_orders, visible_orders
from jmr.relax.signals.phase_graph import Interval, Leftover, Mixing, echoes, mixing
from jmr.relax.signals.preparations import has_leftovers, prepared
from jmr.relax.signals.schedule import frame_places, of_all_pulses
from jmr.relax.signals.train import FingerprintTrain

_RAD_PER_MM_PER_AREA = 0.26752219  # the proton's wave number under 1 mT·ms/m
_INVERSION_TOLERANCE_DEG = 0.5  # of a balanced train's pulse from 180°


def fingerprint(
    train: FingerprintTrain, t1_ms: ScalarLike, t2_ms: ScalarLike, b1: ScalarLike = 1.0
) -> Complex[Array, " pulse"]:
    """Signal of one tissue of unit magnetisation in each frame, by the extended phase graph.

    The receiver's phase is fixed: a lone pulse of phase φ gives sin(flip)·exp(iφ). `b1` scales the
    flip angles, but not the inversion of `inversion_time_ms`, which is taken to be adiabatic.
    """
    return _signal(train, _turns(train), all_orders(train), _diffuses(train), t1_ms, t2_ms, b1) + 0j


def fingerprints(
    train: FingerprintTrain, t1_ms: np.ndarray, t2_ms: np.ndarray, b1: np.ndarray | float = 1.0
) -> Inexact[np.ndarray, "... pulse"]:
    """`fingerprint` for arrays that broadcast together.

    It is real if all phases are 0° or 180°, unless the train refocuses what a preparation leaves.
    """
    tissues = np.broadcast_arrays(*(np.asarray(values, float) for values in (t1_ms, t2_ms, b1)))
    rows = np.reshape(tissues, (3, -1))
    on_device = jax.device_put((train, _turns(train)))
    orders = needed_orders(train, rows[1])
    groups = []
    for count in np.unique(orders):
        of_block = functools.partial(_many_signals, *on_device, int(count), _diffuses(train))
        block = VECTORS if train.balanced else PHASE_GRAPHS
        groups.append(map_blocks(of_block, *rows[:, orders == count], block=block))
    places = np.argsort(np.argsort(orders, kind="stable"))
    return np.concatenate(groups)[places].reshape(*tissues[0].shape, -1)


def _turns(train: FingerprintTrain) -> Inexact[ArrayLike, " played"]:
    """exp(iφ) for each pulse. It is real if all phases are known to be 0° or 180°."""
    phase_deg = of_all_pulses(train, "phase_deg")
    if is_traced(phase_deg):
        return jnp.exp(1j * jnp.deg2rad(phase_deg))
    turns = np.exp(1j * np.deg2rad(phase_deg))
    is_real = np.abs(np.imag(turns)).max() < 1e-9 and not has_leftovers(train)
    return np.real(turns) if is_real else turns


def _diffuses(train: FingerprintTrain) -> bool:
    factors = (train.spoiler_area_mt_ms_per_m, train.diffusivity_mm2_s)
    return not train.balanced and all(is_traced(own) or bool(own != 0) for own in factors)


def _signal(
    train: FingerprintTrain,
    turns: Inexact[ArrayLike, " played"],
    orders: int,
    diffuses: bool,
    t1_ms: ScalarLike,
    t2_ms: ScalarLike,
    b1: ScalarLike,
) -> Inexact[Array, " frame"]:
    """With real `turns` and no slice profile, all states are real, at a quarter of the cost."""
    flip_deg = jnp.asarray(of_all_pulses(train, "flip_deg"))
    profile = excitation(train, jnp.deg2rad(flip_deg) * b1)
    # Under real turns, the slice's other side gives the conjugate signal.
    is_real = not jnp.iscomplexobj(turns)
    if not is_real and jnp.iscomplexobj(profile.alpha):
        profile = profile.on_both_sides()

    def at_position(alpha: Array, beta: Array, position: Array) -> tuple:
        pulses = mixing(alpha, beta * turns)
        if train.balanced:
            pulses = _with_crushed_inversions(
                pulses, flip_deg, turns, b1, train.inversion_efficiency
            )
        intervals = _intervals(train, diffuses, position, t1_ms, t2_ms, b1)
        return intervals, pulses, _windings(train, position)

    def play(own: tuple) -> Array:
        return echoes(*own, orders=orders, balanced=train.balanced, periodic=train.periodic)

    positions = jax.vmap(at_position)(profile.alpha, profile.beta, profile.positions)
    # One position at a time, the many orders of a spoiled train stay in the cache.
    is_small = train.balanced or len(profile.positions) == 1
    across_slice = jax.vmap(play)(positions) if is_small else jax.lax.map(play, positions)
    signal = (profile.widths[:, None] * across_slice).sum(axis=0)[frame_places(train)]
    return (signal.real if is_real else signal) * jnp.exp(-jnp.asarray(train.te_ms) / t2_ms)


_many_signals = jax.jit(jax.vmap(_signal, (None,) * 4 + (0,) * 3), static_argnums=(2, 3))


def _windings(train: FingerprintTrain, position: Array) -> Complex[Array, " visible"] | None:
    if not (count := visible_orders(train)):
        return None
    turns = train.pulse_shape.spoiler_turns * position * jnp.arange(1.0, count + 1)
    return jnp.exp(2j * jnp.pi * turns)


def _with_crushed_inversions(
    pulses: Mixing,
    flip_deg: Float[Array, " played"],
    turns: Inexact[ArrayLike, " played"],
    b1: ScalarLike,
    efficiency: ScalarLike,
) -> Mixing:
    """Equal crushers around a pulse pass only what it refocuses, or leaves along the field.

    Whatever its stated phase, the inversion turns about the axis that keeps the magnetisation on
    its course from the pulse before to the pulse after: at right angles to theirs, if they agree.
    """
    signed = jnp.where(flip_deg < 0, -1, 1) * turns
    unmoved = jnp.cos(jnp.deg2rad(flip_deg) * b1)  # it is not selective
    refocused = -(1 - unmoved) / 2 * jnp.roll(signed, 1) * jnp.roll(signed, -1)
    inverts = jnp.abs(jnp.abs(flip_deg) - 180) < _INVERSION_TOLERANCE_DEG
    return pulses._replace(
        kept=jnp.where(inverts, 0, pulses.kept),
        swapped=jnp.where(inverts, refocused, pulses.swapped),
        tipped=jnp.where(inverts, 0, pulses.tipped),
        stored=jnp.where(inverts, 0, pulses.stored),
        unmoved=jnp.where(inverts, efficiency * unmoved, pulses.unmoved),
    )


def _intervals(
    train: FingerprintTrain,
    diffuses: bool,
    position: Array,
    t1_ms: ScalarLike,
    t2_ms: ScalarLike,
    b1: ScalarLike,
) -> Interval:
    # The last wait comes before the first pulse too. It changes nothing in tissue at rest.
    wait_ms = jnp.roll(of_all_pulses(train, "tr_ms"), 1)
    then = prepared(train, len(wait_ms), position, t1_ms, t2_ms, b1)
    diffusion = None
    if diffuses:
        rad_per_mm = _RAD_PER_MM_PER_AREA * jnp.asarray(train.spoiler_area_mt_ms_per_m)
        diffusion = rad_per_mm**2 * train.diffusivity_mm2_s * (wait_ms + then.duration_ms) / 1000
    recovery = jnp.exp(-wait_ms / t1_ms)
    if (leftover := then.leftover) is not None:
        regrown = leftover.tipped * (1 - recovery) + leftover.regrown
        leftover = Leftover(leftover.tipped * recovery, regrown, leftover.shift)
    return Interval(
        decay=then.uncrushed * jnp.exp(-wait_ms / t2_ms),
        recovery=then.kept * recovery,
        regrown=then.kept * (1 - recovery) + then.regrown,
        diffusion=diffusion,
        leftover=leftover,
    )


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
