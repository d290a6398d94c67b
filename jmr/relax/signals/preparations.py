"""What inversions and other preparations do to the magnetisation along the field."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from jmr.relax.signals.train import FingerprintTrain, Preparation


class Prepared(NamedTuple):
    """Before each pulse, Mz becomes `kept`·Mz + `regrown`, and Mxy is multiplied by `uncrushed`."""

    kept: Float[Array, " pulse"]
    regrown: Float[Array, " pulse"]
    uncrushed: Float[Array, " pulse"]
    duration_ms: Float[Array, " pulse"]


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
    effects = Prepared(jnp.ones(pulses), jnp.zeros(pulses), jnp.ones(pulses), jnp.zeros(pulses))
    if train.inversion_time_ms is not None:
        delay_ms = jnp.asarray(train.inversion_time_ms)
        recovery = jnp.exp(-delay_ms / t1_ms)
        kept = -recovery * train.inversion_efficiency
        effects = _placed(effects, np.array(0), kept, 1 - recovery, delay_ms)
    if not train.preparations:
        return effects

    # All preparations share one loop, which compiles far sooner than one for each.
    each = [_steps(preparation, position, b1) for preparation in train.preparations]
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *each)
    ends = np.cumsum([len(steps.flip_rad) for steps in each]) - 1
    # One isochromat more than there are equal crushers gives their mean effect exactly.
    count = 1 + max(len(preparation.dephased_after) for preparation in train.preparations)
    dephasings_rad = 2 * jnp.pi * jnp.arange(count, dtype=float) / count
    isochromats = jax.vmap(_bloch, (None, 0, None, None))(joined, dephasings_rad, t1_ms, t2_ms)
    kept, regrown = isochromats[:, ends].mean(axis=0).T
    inverts = np.array([preparation.inverts for preparation in train.preparations])
    kept = jnp.where(inverts, kept * train.inversion_efficiency, kept)
    places = np.array([preparation.before_pulse for preparation in train.preparations])
    durations_ms = jnp.stack([steps.wait_ms.sum() for steps in each])
    return _placed(effects, places, kept, regrown, durations_ms)


def _placed(
    effects: Prepared, places: np.ndarray, kept: Array, regrown: Array, duration_ms: Array
) -> Prepared:
    values = (kept, regrown, 0, duration_ms)
    return Prepared(*(old.at[places].set(new) for old, new in zip(effects, values, strict=True)))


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
) -> Float[Array, "step 2"]:
    """Mz after each step: what is left of a unit Mz at the start, and what has regrown since."""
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

    def step(state: tuple[Array, ...], own: tuple) -> tuple[tuple[Array, ...], Array]:
        is_first, (flip, turn, decayed, recovered) = own
        x, y = jnp.where(is_first, 0, state[0]), jnp.where(is_first, 0, state[1])
        z = jnp.where(is_first, start, state[2])
        z, x = _rotated(z, x, *flip)
        x, y = _rotated(x, y, *turn)
        z = z + recovered * (at_rest - z)
        return (x - decayed * x, y - decayed * y, z), z

    return jax.lax.scan(step, (0 * start, 0 * start, start), (steps.is_first, changes))[1]


def _rotated(first: Array, second: Array, sine: Array, versine: Array) -> tuple[Array, Array]:
    return first - (versine * first + sine * second), second + (sine * first - versine * second)
