"""Pulses as few hard steps, and what those do to magnetisation that does not relax."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jmr.io.pulseq.events import Pulse
from jmr.io.pulseq.slices import Slice

# Within a step, neither the magnetisation nor the pulse's axis turns by more than this.
_STEP_DEG = 12.0
_TRIED_TISSUE = ((0, 0.8), (0, 1.2), (0.5, 1))  # positions in the slice, and B1
_TIPPED_MZ = 0.995  # leaves a tenth of the magnetisation transverse
_FAT_PPM = (-4.0, -3.0)


class Steps(NamedTuple):
    flips_deg: Complex[np.ndarray, " step"]
    """With their phases."""
    times_s: Float[np.ndarray, " step"]
    turns: Float[np.ndarray, " step"]
    """Of the gradients, one thickness from the middle of the slice."""


def steps(pulse: Pulse, excited: Slice, origin: Pulse) -> Steps:
    """The gradients' areas count from the centre of `origin`."""
    area = pulse.area - origin.area
    waveform = pulse.waveform
    fine_deg = pulse.steps_deg(excited.middle_m) * np.exp(-2j * np.pi * area @ excited.middle_m)
    if _FAT_PPM[0] < waveform.offset_ppm < _FAT_PPM[1]:
        fine_deg = 0 * fine_deg  # made to spare water at its own field, which is not stated
    turns = excited.turns(area + waveform.areas)
    swings_deg = np.abs(np.angle(fine_deg[1:] * fine_deg[:-1].conj(), deg=True))
    changes_deg = np.abs(fine_deg[1:]) + swings_deg + 360 * np.abs(np.diff(turns))
    step_of = np.append(0, np.cumsum(changes_deg)) // _STEP_DEG
    starts = np.flatnonzero(np.diff(step_of, prepend=-1))
    counts = np.diff(starts, append=len(fine_deg))
    times_s = pulse.centre_s + np.add.reduceat(waveform.times_s, starts) / counts
    return Steps(
        np.add.reduceat(fine_deg, starts), times_s, np.add.reduceat(turns, starts) / counts
    )


def joined(parts: list[Steps]) -> Steps:
    return Steps(*map(np.concatenate, zip(*parts, strict=True)))


def is_tipping(played: Steps) -> bool:
    """Whether the steps mix longitudinal and transverse magnetisation in some of the tissue."""
    return any(abs(along_field(played, *tissue)) < _TIPPED_MZ for tissue in _TRIED_TISSUE)


def along_field(played: Steps, position: float = 0.0, b1: float = 1.0) -> float:
    """Mz after the steps, from rest."""
    half_flips = np.deg2rad(np.abs(played.flips_deg)) * b1 / 2
    axes = np.exp(1j * (np.angle(played.flips_deg) - 2 * np.pi * played.turns * position))
    alpha, beta = 1 + 0j, 0j
    for cosine, sine in zip(np.cos(half_flips), axes * np.sin(half_flips), strict=True):
        alpha, beta = cosine * alpha - sine.conjugate() * beta, sine * alpha + cosine * beta
    return 1 - 2 * abs(beta) ** 2
