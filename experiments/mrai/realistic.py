"""Runs that are driven by a measured pulse, with branching arteries, breathing and drift.

Nothing here shares a formula with the fit: a voxel follows the oximeter's own trace.
"""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, ndimage, signal

from jmr import pulse
from jmr.io.acquisition.timing import slice_times_s
from jmr.pulse.heart.recording import beat_times_s
from jmr.settings.pulse import SliceOrder

_VOXEL_MM = 3.0
_LEAD_S = 5.0


@dataclass(frozen=True)
class Heart:
    """A measured trace, played at another speed, with a deviation of one."""

    recording: pulse.PulseRecording
    beats_s: np.ndarray

    @staticmethod
    def of(measured: pulse.PulseRecording, rate_bpm: float, seconds: float, seed: int) -> "Heart":
        """A random stretch of it. One that is too short is joined to itself at a beat."""
        band = signal.butter(2, (0.5, 6), "bandpass", fs=measured.sampling_hz, output="sos")
        values = signal.sosfiltfilt(band, np.nan_to_num(measured.values))
        values /= np.sqrt(ndimage.gaussian_filter1d(values**2, 3 * measured.sampling_hz))
        beats = (beat_times_s(measured)[10:-10] - measured.start_s) * measured.sampling_hz
        beats = np.rint(beats).astype(int)
        needed = int((seconds + 2 * _LEAD_S) * rate_bpm / 60) + 1
        first = np.random.default_rng(seed).integers(max(len(beats) - 1 - needed, 1))
        chosen = (first + np.arange(needed)) % (len(beats) - 1)
        values = np.concatenate([values[beats[at] : beats[at + 1]] for at in chosen])
        sampling_hz = len(values) / needed * rate_bpm / 60
        peaks = np.cumsum([0, *np.diff(beats)[chosen]])
        return Heart(
            pulse.PulseRecording(values, sampling_hz, -_LEAD_S), peaks / sampling_hz - _LEAD_S
        )

    def wave(self, times_s: np.ndarray) -> np.ndarray:
        trace = self.recording
        sampled_s = trace.start_s + np.arange(len(trace.values)) / trace.sampling_hz
        return interpolate.CubicSpline(sampled_s, trace.values)(times_s)

    def phase(self, times_s: np.ndarray) -> np.ndarray:
        return 2 * np.pi * np.interp(times_s, self.beats_s, np.arange(len(self.beats_s)))


def artery_tree(
    shape: tuple[int, ...], size_mm: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The share of each voxel that an artery fills, and the distance from the root in mm.

    A trunk two voxels wide rises from below, bends, and forks twice into branches of one voxel.
    """
    extent_mm, samples = np.multiply(shape, size_mm), []

    def grow(place: np.ndarray, heading: np.ndarray, distance_mm: float, generation: int) -> None:
        bend = 0.015 * random.standard_normal(3)
        for _ in range(int(random.uniform(30, 45) / 0.5)):
            heading = heading + 0.5 * bend
            heading /= np.linalg.norm(heading)
            place, distance_mm = place + 0.5 * heading, distance_mm + 0.5
            samples.append([*place, distance_mm, (3.0, 2.4, 1.8)[generation]])
        if generation < 2:
            side = np.cross(heading, random.standard_normal(3))
            for sense in (1, -1):
                grow(
                    place,
                    heading + sense * 0.9 * side / np.linalg.norm(side),
                    distance_mm,
                    generation + 1,
                )

    grow(extent_mm * [0.5, 0.5, 0.08], np.array([*random.uniform(-0.4, 0.4, 2), 1]), 0.0, 0)
    filled, moment = np.zeros((2, *shape))
    for *centre, distance_mm, radius_mm in samples:
        points = random.uniform(-1, 1, (300, 3))
        points = centre + radius_mm * points[np.linalg.norm(points, axis=1) < 1]
        voxels = np.floor(points[((points > 0) & (points < extent_mm)).all(axis=1)] / size_mm)
        share = 0.5 * np.pi * radius_mm**2 / size_mm.prod() / len(points)
        np.add.at(filled, tuple(voxels.astype(int).T), share)
        np.add.at(moment, tuple(voxels.astype(int).T), share * distance_mm)
    return np.minimum(filled, 1), moment / np.maximum(filled, 1e-12)


def add_arteries(
    series: np.ndarray,
    acquisition: pulse.EpiAcquisition,
    heart: Heart,
    speed_m_s: float,
    deviation: float,
    random: np.random.Generator,
) -> np.ndarray:
    """In place; `deviation` is that of a full voxel's pulsation. Returns the filled shares."""
    filled, distance_mm = artery_tree(
        series.shape[:3], np.asarray(acquisition.voxel_size_mm), random
    )
    inside = filled > 0
    sampled_s = _times_s(acquisition, series.shape[3])[np.nonzero(inside)[2]]
    delays_s = distance_mm[inside] / (1000 * speed_m_s)
    series[inside] += deviation * filled[inside, None] * heart.wave(sampled_s - delays_s[:, None])
    return filled


def simulated_run(
    heart: Heart | None,
    frame_time_s: float,
    order: SliceOrder,
    multiband: int,
    seed: int,
    *,
    seconds: float = 300.0,
    breathing: float = 1.0,
    pulsation: float = 2.0,
    trees: int = 4,
) -> tuple[np.ndarray, pulse.EpiAcquisition]:
    """A head of 40×40×36 voxels, with noise of 1 % that neighbours in a slice share.

    Breathing, at 12 to 22 a minute and with overtones, scales the image and shifts it. Slow
    activity and a drift come on top. The strengths are multiples of the noise.
    """
    random, shape, frames = np.random.default_rng(seed), (40, 40, 36), int(seconds / frame_time_s)
    slices_s = slice_times_s(order, shape[2], frame_time_s, multiband)
    acquisition = pulse.EpiAcquisition(np.full(3, _VOXEL_MM), frame_time_s, slices_s)
    times_s = _times_s(acquisition, frames)

    def field(width: float) -> np.ndarray:
        values = ndimage.gaussian_filter(random.standard_normal(shape), width)
        return values / values.std()

    def wander(width_s: float) -> np.ndarray:
        values = ndimage.gaussian_filter1d(random.standard_normal(int(10 * seconds)), 10 * width_s)
        return np.interp(times_s, np.arange(len(values)) / 10, values / values.std())

    radius = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) / shape - 0.5, axis=-1)
    head = ndimage.gaussian_filter(1.0 * (radius < 0.47), 0.6)
    anatomy = head * (1000 + 120 * field(1.2))
    series = ndimage.gaussian_filter(
        random.standard_normal((*shape, frames), np.float32), (0.5, 0.5, 0, 0)
    )
    series *= 10 / series.std()
    series += anatomy[..., None] * (1 + 0.01 * times_s / seconds)
    for _ in range(3):
        series += (4 * head * field(2.5))[..., None] * wander(3.0)
    angle = 2 * np.pi * random.uniform(12, 22) / 60 * times_s + 2.5 * wander(10.0)
    breath = (1 + 0.25 * wander(5.0)) * (
        np.cos(angle) + 0.3 * np.cos(2 * angle + 1) + 0.1 * np.cos(3 * angle)
    )
    response = 0.005 * anatomy * (1 + 0.5 * field(4.0)) + 0.05 * np.gradient(anatomy, axis=1)
    series += breathing * response[..., None] * breath
    if heart is not None:
        for _ in range(trees):
            add_arteries(series, acquisition, heart, 5.0, 10 * pulsation, random)
        series += (1.5 * head * field(2.0))[..., None] * heart.wave(times_s - 0.15)
    return series, acquisition


def _times_s(acquisition: pulse.EpiAcquisition, frames: int) -> np.ndarray:
    starts_s = np.asarray(acquisition.frame_time_s) * np.arange(frames)
    return np.add.outer(np.asarray(acquisition.slice_times_s), starts_s)
