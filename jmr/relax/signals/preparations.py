"""What inversions and other preparations do to the magnetisation along the field."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, ScalarLike

from jmr.relax.signals.phase_graph import Leftover
from jmr.relax.signals.train import FingerprintTrain, Preparation


class Prepared(NamedTuple):
    """Before each pulse, Mz becomes `kept`·Mz + `regrown`, and Mxy is multiplied by `uncrushed`."""

    kept: Float[Array, " pulse"]
    regrown: Float[Array, " pulse"]
    uncrushed: Float[Array, " pulse"]
    duration_ms: Float[Array, " pulse"]
    leftover: Leftover | None


class _Steps(NamedTuple):
    flip_rad: Array
    phase_rad: Array
    wait_ms: Array
    precession_rad: Array
    uncrushed: Array
    is_dephased: Array
    is_first: Array


def prepared(
    train: FingerprintTrain,
    pulses: int,
    position: ScalarLike,
    t1_ms: ScalarLike,
    t2_ms: ScalarLike,
    b1: ScalarLike,
) -> Prepared:
    """For all pulses of the train, at one position in the slice."""
    kept, regrown, duration_ms = jnp.ones(pulses), jnp.zeros(pulses), jnp.zeros(pulses)
    uncrushed, leftover = np.ones(pulses), None
    if train.inversion_time_ms is not None:
        recovery = jnp.exp(-jnp.asarray(train.inversion_time_ms) / t1_ms)
        kept = kept.at[0].set(-recovery * train.inversion_efficiency)
        regrown = regrown.at[0].set(1 - recovery)
        duration_ms = duration_ms.at[0].set(train.inversion_time_ms)
        uncrushed[0] = 0
    if preparations := train.preparations:
        places = np.array([own.before_pulse for own in preparations])
        each = [_steps(own, position, b1) for own in preparations]
        crushers = max(len(own.dephased_after) for own in preparations)
        along_field, transverse = _outcomes(each, crushers, t1_ms, t2_ms)
        inverts = np.array([own.inverts for own in preparations])
        efficiency = jnp.where(inverts, train.inversion_efficiency, 1)
        kept = kept.at[places].set(efficiency * along_field[:, 0])
        regrown = regrown.at[places].set(along_field[:, 1])
        duration_ms = duration_ms.at[places].set(jnp.stack([own.wait_ms.sum() for own in each]))
        uncrushed[places] = 0
        if has_leftovers(train):
            shifts = np.zeros(pulses, int)
            shifts[places] = [own.last_crusher_in_spoilers or 0 for own in preparations]
            left = jnp.zeros((pulses, 2), transverse.dtype).at[places].set(transverse)
            tipped, tipped_regrown = (left * (shifts > 0)[:, None]).T
            leftover = Leftover(tipped, tipped_regrown, jnp.asarray(shifts))
    return Prepared(kept, regrown, jnp.asarray(uncrushed), duration_ms, leftover)


def has_leftovers(train: FingerprintTrain) -> bool:
    return any(own.last_crusher_in_spoilers for own in train.preparations)


def _outcomes(
    each: list[_Steps], equal_crushers: int, t1_ms: ScalarLike, t2_ms: ScalarLike
) -> tuple[Float[Array, "preparation 2"], Complex[Array, "preparation 2"]]:
    """All preparations share one loop, which compiles far sooner than one for each."""
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *each)
    ends = np.cumsum([len(steps.flip_rad) for steps in each]) - 1
    # One isochromat more than there are equal crushers gives their mean effect exactly.
    dephasings_rad = jnp.linspace(0, 2 * jnp.pi, equal_crushers + 1, endpoint=False)
    isochromats = jax.vmap(_bloch, (None, 0, None, None))(joined, dephasings_rad, t1_ms, t2_ms)
    x, y, z = (values[:, ends].mean(axis=0) for values in isochromats)
    next_axes = jnp.exp(1j * jnp.roll(joined.phase_rad, -1)[ends])
    return z, (x + 1j * y) * next_axes[:, None]


def _steps(preparation: Preparation, position: ScalarLike, b1: ScalarLike) -> _Steps:
    flip_rad = jnp.deg2rad(jnp.atleast_1d(jnp.asarray(preparation.flip_deg)))
    flip_rad = flip_rad if preparation.ignores_b1 else flip_rad * b1
    phase_rad = jnp.deg2rad(jnp.asarray(preparation.phase_deg))
    precession_rad = jnp.zeros(())
    if preparation.precession_deg is not None:
        precession_rad = jnp.deg2rad(jnp.asarray(preparation.precession_deg)) * position
    wait_ms = jnp.asarray(preparation.wait_ms, float)
    flip_rad, phase_rad, wait_ms, precession_rad = jnp.broadcast_arrays(
        flip_rad, phase_rad, wait_ms, precession_rad
    )
    indices = np.arange(len(flip_rad))
    uncrushed = jnp.asarray(~np.isin(indices, preparation.crushed_after), float)
    is_dephased = jnp.asarray(np.isin(indices, preparation.dephased_after))
    is_first = jnp.asarray(indices == 0)
    return _Steps(flip_rad, phase_rad, wait_ms, precession_rad, uncrushed, is_dephased, is_first)


def _bloch(
    steps: _Steps, dephasing_rad: Array, t1_ms: ScalarLike, t2_ms: ScalarLike
) -> tuple[Float[Array, "step 2"], ...]:
    """Mx, My and Mz after each step: from a unit Mz at the start, and from what regrew since."""
    start, at_rest = jnp.array([1.0, 0.0]), jnp.array([0.0, 1.0])
    # Each step is followed in the frame of its own axis. Changes are added, not multiplied in,
    # since thousands of factors near 1 would pile up their rounding in float32.
    turn_rad = steps.phase_rad - jnp.roll(steps.phase_rad, -1) + steps.precession_rad
    turn_rad = turn_rad + steps.is_dephased * dephasing_rad
    changes = (
        (jnp.sin(steps.flip_rad), 2 * jnp.sin(steps.flip_rad / 2) ** 2),
        (jnp.sin(turn_rad), 2 * jnp.sin(turn_rad / 2) ** 2),
        1 - steps.uncrushed - steps.uncrushed * jnp.expm1(-steps.wait_ms / t2_ms),
        -jnp.expm1(-steps.wait_ms / t1_ms),
    )

    def step(state: tuple[Array, ...], own: tuple) -> tuple:
        is_first, (flip, turn, decayed, recovered) = own
        x, y = jnp.where(is_first, 0, state[0]), jnp.where(is_first, 0, state[1])
        z = jnp.where(is_first, start, state[2])
        z, x = _rotated(z, x, *flip)
        x, y = _rotated(x, y, *turn)
        state = (x - decayed * x, y - decayed * y, z + recovered * (at_rest - z))
        return state, state

    return jax.lax.scan(step, (0 * start, 0 * start, start), (steps.is_first, changes))[1]


def _rotated(first: Array, second: Array, sine: Array, versine: Array) -> tuple[Array, Array]:
    return first - (versine * first + sine * second), second + (sine * first - versine * second)
