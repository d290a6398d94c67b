"""A Pulseq file as the fields of a `relax.FingerprintTrain`."""

from pathlib import Path
from typing import Any

import numpy as np

from jmr.errors import InputError, warn
from jmr.io.pulseq.events import Area, Inexpressible, Pulse, are_equal
from jmr.io.pulseq.preparations import STRAY_ECHOES, preparation, spares_water
from jmr.io.pulseq.slices import Slice, excited_slice, pulse_shape
from jmr.io.pulseq.spoiling import check_echoes, flip_deg, in_spoilers, train_places, usual_spoiler
from jmr.io.pulseq.steps import along_field, is_tipping, steps
from jmr.io.pulseq.timeline import read_pulses

_TURNS_PER_M_PER_AREA = 42.577478  # of protons, under 1 mT·ms/m
_PHASE_DECIMALS = 2  # a file rounds its radians, which must not make 180° complex
_PAUSE_S = 0.1  # after this, little of a tissue's magnetisation is still transverse
_SHORTEST_BLOCK = 3  # pulses; between shorter blocks, the preparations' crushers would form echoes


def read_pulseq(path: str | Path) -> dict[str, Any]:
    """The fields of a `relax.FingerprintTrain`, with a frame for each readout after a pulse.

    Inversions are among the `preparations`, as they were played, so `inversion_time_ms` is None.
    """
    try:
        return _train(*read_pulses(Path(path)))
    except Inexpressible as feature:
        raise InputError(f"{path} has {feature}, which jmr cannot simulate.") from None


def _train(pulses: list[Pulse], duration_s: float) -> dict[str, Any]:
    frames = [pulse for pulse in pulses if pulse.readout is not None]
    excited = excited_slice(frames)
    spoiler = usual_spoiler(pulses, excited)
    check_echoes(frames, spoiler, excited)
    places = train_places(pulses, spoiler, excited)
    shape = pulse_shape(excited, frames, spoiler)
    preparations = _preparations(pulses, places, spoiler, excited)
    if places[-1] < len(pulses) - 1:
        warn(
            "The pulses after the last readout were left out. That matters only if the train is "
            "periodic."
        )

    train = [pulses[place] for place in places]
    flips_deg = np.array([flip_deg(pulse, excited) for pulse in train])
    stated_rad = [pulse.phase_rad for pulse in train]
    phase_deg = np.rad2deg(np.where(flips_deg == 0, stated_rad, np.angle(flips_deg)))
    phase_deg = phase_deg.round(_PHASE_DECIMALS) % 360
    # The last wait matters only in a periodic train, where the file starts again at its end.
    centres_s = [pulse.centre_s for pulse in train]
    tr_ms = 1000 * np.diff(centres_s, append=centres_s[0] + duration_s)
    for own in preparations:
        tr_ms[own["before_pulse"] - 1] -= own["wait_ms"].sum()
    columns = {"flip_deg": np.abs(flips_deg), "tr_ms": tr_ms, "phase_deg": phase_deg}

    is_frame = np.array([pulse.readout is not None for pulse in train])
    _check_receiver(frames, flips_deg[is_frame])
    dummies = {name: values[~is_frame] for name, values in columns.items()}
    dummy_places = tuple(np.flatnonzero(~is_frame).tolist())
    te_s = [pulse.readout.echo_s - pulse.centre_s for pulse in train if pulse.readout]
    return {
        **{name: values[is_frame] for name, values in columns.items()},
        "te_ms": 1000 * np.array(te_s),
        "inversion_time_ms": None,
        "pulse_shape": shape,
        "spoiler_area_mt_ms_per_m": float(np.linalg.norm(spoiler)) / _TURNS_PER_M_PER_AREA,
        "balanced": not spoiler.any(),
        "preparations": preparations,
        "dummy_pulses": {"places": dummy_places, **dummies} if dummy_places else None,
    }


def _preparations(
    pulses: list[Pulse], places: list[int], spoiler: Area, excited: Slice
) -> tuple[dict[str, Any], ...]:
    found, brief, doubts = [], 0, set()
    for index, (earlier, place) in enumerate(zip([-1, *places], places, strict=False)):
        between, then = pulses[earlier + 1 : place], pulses[place]
        if earlier >= 0:
            before = pulses[earlier]
            if are_equal(then.area - before.area, spoiler) and spares_water(between, excited):
                continue
            _check_break(before, between, then, spoiler, excited)
            brief += then.centre_s - before.centre_s < _PAUSE_S
            if between and _passes_echoes(before, between, then, spoiler, excited):
                doubts.add(STRAY_ECHOES)
        if between:
            fields = preparation(between, then, spoiler, excited, doubts)
            found.append({"before_pulse": index, **fields})
        elif earlier >= 0:  # only a crusher
            found.append({"before_pulse": index, "flip_deg": np.zeros(1), "wait_ms": np.zeros(1)})
    if brief > max(len(places) / _SHORTEST_BLOCK, 1):
        raise Inexpressible("a preparation or a crusher between most of its pulses")
    for doubt in sorted(doubts):
        warn(doubt)
    return tuple(found)


def _passes_echoes(
    before: Pulse, between: list[Pulse], then: Pulse, spoiler: Area, excited: Slice
) -> bool:
    """Whether the train's transverse magnetisation is stored by the preparation, or outlives it."""
    first = between[0]
    meets_echo = first.centre_s - before.centre_s < _PAUSE_S and in_spoilers(
        first.area - before.area, spoiler
    )
    if meets_echo and is_tipping(steps(first, excited, first)):
        return True
    is_brief = then.centre_s - before.centre_s < _PAUSE_S
    return is_brief and in_spoilers(then.area - before.area, spoiler) is not None


def _check_break(
    before: Pulse, between: list[Pulse], then: Pulse, spoiler: Area, excited: Slice
) -> None:
    """The model ends the train's transverse magnetisation here, so the sequence must do so too."""
    has_pause = then.centre_s - before.centre_s >= _PAUSE_S
    if not between:
        is_crushed = excited.is_spoiled_by(then.area - before.area)
        if not is_crushed or (spoiler.any() and not has_pause):
            raise Inexpressible("unequal spoilers, or encoding gradients that are not rewound")
        return
    first, last = between[0], between[-1]
    entering, leaving = first.area - before.area, then.area - last.area
    if spoiler.any() or first.centre_s - before.centre_s >= _PAUSE_S:
        return
    if excited.is_spoiled_by(entering):
        if len(between) == 1 and are_equal(entering, leaving) and not has_pause:
            raise Inexpressible("a pulse between equal crushers, which refocuses a balanced train")
    elif (
        not excited.is_spoiled_by(leaving) or abs(along_field(steps(first, excited, first))) < 0.95
    ):
        raise Inexpressible("a preparation that no crusher parts from a balanced train")


def _check_receiver(frames: list[Pulse], flips_deg: np.ndarray) -> None:
    """A fit can tell a receiver of fixed phase from one that follows the pulses, but no other."""
    is_played = flips_deg != 0
    receiver = np.exp(1j * np.array([own.readout.phase_rad for own in frames if own.readout]))
    receiver, turns = receiver[is_played], np.exp(1j * np.angle(flips_deg[is_played]))
    if not any(np.allclose(own, own[0], atol=0.02) for own in (receiver, receiver / turns)):
        raise Inexpressible("a receiver whose phase neither is fixed nor follows the pulses")
