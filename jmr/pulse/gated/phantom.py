"""Arteries with a pulse at metres per second, scanned slice by slice as the heart rate varies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jmr.numerics.operators.smoothing import random_field
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.heart.recording import PulseRecording

_VOXEL_MM, _FRAME_S, _NOISE, _SAMPLING_HZ, _LEAD_S = 1.4, 2.0, 10.0, 100.0, 5.0
_PITCH_VOXELS = 6
_SIDEWAYS = 0.1


@dataclass(frozen=True, kw_only=True)
class GatedPhantom:
    """An EPI series, the oximeter's trace, and the arteries, numbered from 1."""

    series: Float[np.ndarray, "x y z frame"]
    acquisition: EpiAcquisition
    recording: PulseRecording
    labels: Int[np.ndarray, "x y z"]
    velocity_mm_s: Float[np.ndarray, "x y z 3"]


def gated_phantom(
    *,
    speeds_m_s: Sequence[float] = (2.0, 5.0, 10.0),
    pulsation: float = 3.0,
    length_mm: float = 100.0,
    frames: int = 450,
    slice_axis: int = 2,
    seed: int = 0,
) -> GatedPhantom:
    """Round arteries 3 voxels wide, in 1.4 mm voxels, with a frame of interleaved slices every 2 s.

    They run almost along x, in alternate senses, through tissue that drifts. `pulsation` is the
    amplitude of their sine over the noise's deviation. The heart beats about 66 times a minute;
    breathing, a slow wander and chance change each beat.
    """
    random = np.random.default_rng(seed)
    span = length_mm / _VOXEL_MM
    shape = (int(span) + 4, _PITCH_VOXELS * len(speeds_m_s), int(_SIDEWAYS * span) + 6)
    slices = np.arange(shape[slice_axis])
    slice_times_s = _FRAME_S * np.argsort([*slices[::2], *slices[1::2]]) / len(slices)
    beats_s = _heartbeats_s(random, frames * _FRAME_S)

    def phase(times_s: np.ndarray) -> np.ndarray:
        return 2 * np.pi * np.interp(times_s, beats_s, np.arange(len(beats_s)))

    series = _NOISE * random.standard_normal((*shape, frames), np.float32)
    tissue = 1000 + 100 * random_field(random, shape, 2.0)
    series += tissue[..., None] * np.linspace(1, 1.01, frames)
    labels, velocity_mm_s = np.zeros(shape, np.int64), np.zeros((*shape, 3))
    index = np.moveaxis(np.indices(shape), 0, -1)
    for number, speed_m_s in enumerate(speeds_m_s):
        direction = (-1) ** number * np.array([1, 0, _SIDEWAYS]) / np.hypot(1, _SIDEWAYS)
        offset = index - [shape[0] / 2, _PITCH_VOXELS * number + 2.75, shape[2] / 2 - 0.5]
        along = offset @ direction
        inside = (abs(along) <= span / 2) & (np.sum(offset**2, axis=-1) - along**2 <= 1.5**2)
        delay_s = 0.1 + 1e-3 * _VOXEL_MM * along[inside] / speed_m_s
        sampled_s = slice_times_s[index[inside][:, slice_axis]]
        angle = phase(np.add.outer(sampled_s - delay_s, _FRAME_S * np.arange(frames)))
        series[inside] += pulsation * _NOISE * np.cos(angle)
        labels[inside], velocity_mm_s[inside] = number + 1, 1000 * speed_m_s * direction

    angle = phase(np.arange(-_LEAD_S, frames * _FRAME_S + _LEAD_S, 1 / _SAMPLING_HZ))
    trace = np.cos(angle) + 0.35 * np.cos(2 * angle) + 0.05 * random.standard_normal(len(angle))
    return GatedPhantom(
        series=series,
        acquisition=EpiAcquisition(np.full(3, _VOXEL_MM), _FRAME_S, slice_times_s, slice_axis),
        recording=PulseRecording(trace, _SAMPLING_HZ, -_LEAD_S),
        labels=labels,
        velocity_mm_s=velocity_mm_s,
    )


def _heartbeats_s(random: np.random.Generator, duration_s: float) -> np.ndarray:
    beat = np.arange(int(1.3 * duration_s) + 30)
    breathing = np.sin(2 * np.pi * beat / 4.3 + random.uniform(0, 2 * np.pi))
    wander, chance = random_field(random, beat.shape, 8.0), random.standard_normal(beat.shape)
    return np.cumsum(0.91 * (1 + 0.04 * breathing + 0.05 * wander + 0.02 * chance)) - 2 * _LEAD_S
