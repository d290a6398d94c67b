"""The pulses between two blocks of a train, as the steps of a `Preparation`."""

import itertools
from typing import Any

import numpy as np

from jmr.io.pulseq.events import Area, Inexpressible, Pulse, Waveform, are_equal
from jmr.io.pulseq.slices import Slice
from jmr.io.pulseq.spoiling import in_spoilers
from jmr.io.pulseq.steps import Steps, along_field, is_tipping, joined, steps

# Fat lies at most this far from water at 3 T and at 7 T, and its pulses are weak and brief.
_FAT_AT_3T_HZ, _FAT_AT_7T_HZ, _FAT_FLIP_DEG, _FAT_DURATION_S = 600, 1200, 200, 0.06
_ON_RESONANCE_HZ = 100
_LOCK_S = 0.005  # no pulse that only flips is constant for this long
_ADIABATIC_LOCK_S = 0.025  # nor do such pulses follow each other for this long
_PAUSE_S = 0.0005  # between pulses that follow each other
_WEIGHTING_S_PER_MM2 = 10  # takes 1 % of the signal of brain tissue
_UNCRUSHED_MZ = 0.98  # leaves a fifth of the magnetisation transverse

STRAY_ECHOES = (
    "Some echoes pass through a preparation of the sequence, because its crushers are multiples "
    "of each other or of the spoiler, or no pause comes before it. They are not simulated."
)
_NO_CRUSHER = (
    "A preparation of the sequence has no crusher after it. What it leaves transverse where B1 is "
    "off is not simulated."
)
_SPIN_LOCKS = (
    "The sequence has spin locks. They were simulated by Bloch's equations, in which T1ρ equals "
    "T2. It is longer in tissue, so T2 may read too high."
)


def preparation(
    pulses: list[Pulse], then: Pulse, spoiler: Area, excited: Slice, doubts: set[str]
) -> dict[str, Any]:
    """All fields but its place, from the first step of `pulses` to the centre of `then`.

    What the simulation will get only roughly right is added to `doubts`.
    """
    parts = [steps(pulse, excited, pulses[-1]) for pulse in pulses]
    _check_saturation(pulses, parts, excited)
    areas = [second.area - first.area for first, second in itertools.pairwise(pulses)]
    crushed, dephased = _crushers(areas, excited)
    _check_diffusion(pulses, crushed)
    stretches = _stretches(parts, crushed)
    _check_end(stretches[-1], pulses[-1], then, excited)

    played = joined(parts)
    last_steps = np.cumsum([len(part.times_s) for part in parts]) - 1
    fields = {
        "flip_deg": np.abs(played.flips_deg),
        "phase_deg": np.angle(played.flips_deg, deg=True),
        "wait_ms": 1000 * np.diff(played.times_s, append=then.centre_s),
        "crushed_after": tuple(int(last_steps[gap]) for gap in crushed),
        "dephased_after": tuple(int(last_steps[gap]) for gap in dephased),
        "inverts": bool(np.prod([along_field(own) for own in stretches]) < -0.5),
    }
    if any(pulse.waveform.is_selective for pulse in pulses):
        fields["precession_deg"] = 360 * np.diff(played.turns, append=0)
    last_area = then.area - pulses[-1].area
    # An adiabatic inversion leaves nothing to refocus, and so keeps the simulation real.
    if is_tipping(stretches[-1]):
        fields["last_crusher_in_spoilers"] = in_spoilers(last_area, spoiler)
        if not excited.is_spoiled_by(last_area):
            doubts.add(_NO_CRUSHER)
    undoes_crusher = any(are_equal(last_area, areas[gap]) for gap in crushed + dephased)
    if undoes_crusher and along_field(parts[-1]) < _UNCRUSHED_MZ:
        doubts.add(STRAY_ECHOES)
    if _has_spin_lock(pulses):
        doubts.add(_SPIN_LOCKS)
    return fields


def spares_water(pulses: list[Pulse], excited: Slice) -> bool:
    """Whether each pulse leaves the water in the slice as it is, as fat saturation does."""
    parts = [steps(pulse, excited, pulses[-1]) for pulse in pulses]
    _check_saturation(pulses, parts, excited)
    return all(along_field(part, b1=b1) > 0.999 for part in parts for b1 in (0.8, 1))


def _has_spin_lock(pulses: list[Pulse]) -> bool:
    since_s = ended_s = -np.inf
    for pulse in pulses:
        since_s = since_s if pulse.start_s - ended_s < _PAUSE_S else pulse.start_s
        ended_s = pulse.end_s
        signal = pulse.waveform.signal
        is_constant = np.abs(signal - signal[len(signal) // 2]) < 0.01
        if (
            is_constant.sum() * pulse.waveform.step_s > _LOCK_S
            or ended_s - since_s > _ADIABATIC_LOCK_S
        ):
            return True
    return False


def _crushers(areas: list[Area], excited: Slice) -> tuple[list[int], list[int]]:
    """The gaps with a crusher that no other can undo, and the gaps with equal crushers."""
    gaps = [gap for gap, area in enumerate(areas) if not are_equal(area, 0)]
    if not all(excited.is_spoiled_by(areas[gap]) for gap in gaps):
        raise Inexpressible("a gradient within a preparation that is too weak to be a crusher")
    pairs = [
        pair
        for pair in itertools.combinations(gaps, 2)
        if any(are_equal(areas[pair[0]], sign * areas[pair[1]]) for sign in (1, -1))
    ]
    dephased = sorted(set(itertools.chain(*pairs)))
    if not all(are_equal(areas[gap], areas[dephased[0]]) for gap in dephased):
        raise Inexpressible("crushers of several sizes or signs that undo each other")
    return [gap for gap in gaps if gap not in dephased], dephased


def _stretches(parts: list[Steps], crushed: list[int]) -> list[Steps]:
    edges = [0, *(gap + 1 for gap in crushed), len(parts)]
    return [joined(parts[start:end]) for start, end in itertools.pairwise(edges)]


def _check_saturation(pulses: list[Pulse], parts: list[Steps], excited: Slice) -> None:
    off_resonance_s = 0.0
    for pulse, part in zip(pulses, parts, strict=True):
        waveform = pulse.waveform
        if waveform.is_selective:
            is_lopsided = abs(along_field(part, 0.5) - along_field(part, -0.5)) > 0.1
            if is_lopsided or not excited.is_parallel(waveform):
                raise Inexpressible("a preparation of only a part of the image (a saturation band)")
            continue
        offset_hz = abs(_mean_frequency_hz(waveform))
        off_resonance_s += waveform.duration_s * (offset_hz > _ON_RESONANCE_HZ)
        is_strong = np.abs(pulse.steps_deg(np.zeros(3))).sum() > _FAT_FLIP_DEG
        farthest_fat_hz = _FAT_AT_3T_HZ if is_strong else _FAT_AT_7T_HZ
        if offset_hz > farthest_fat_hz or off_resonance_s > _FAT_DURATION_S:
            raise Inexpressible("pulses for magnetisation transfer (MT or CEST)")


def _mean_frequency_hz(waveform: Waveform) -> float:
    advance = np.vdot(waveform.signal[:-1], waveform.signal[1:])
    return float(np.angle(advance) / (2 * np.pi * waveform.step_s))


def _check_diffusion(pulses: list[Pulse], crushed: list[int]) -> None:
    for gap, (first, second) in enumerate(itertools.pairwise(pulses)):
        # Rough: as if half of the gradients dephased for the whole gap, and half rephased.
        rad_per_mm = np.pi * (second.travel_per_m - first.travel_per_m) / 1000
        weighting = rad_per_mm**2 * (second.centre_s - first.centre_s)
        if gap not in crushed and weighting > _WEIGHTING_S_PER_MM2:
            raise Inexpressible("diffusion weighting within a preparation")


def _check_end(stretch: Steps, last: Pulse, then: Pulse, excited: Slice) -> None:
    """No magnetisation that the preparation leaves transverse may reach a readout."""
    if abs(along_field(stretch)) > _UNCRUSHED_MZ:
        return
    area = then.area - last.area
    if not excited.is_spoiled_by(area):
        raise Inexpressible(
            "a pulse that no crusher parts from the next excitation (a composite pulse, or spin "
            "echoes)"
        )
    readout = then.readout
    if (
        readout is not None
        and np.linalg.norm(readout.middle_area - area) < np.linalg.norm(area) / 10
    ):
        raise Inexpressible("spin echoes")
