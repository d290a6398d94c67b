"""The speed of the pulse itself, from an EPI series and a recording of the heartbeat.

At metres per second the wave crosses the head many times within a frame, so no difference between
frames can follow it. Sorted by the phase of the heart, though, every slice samples one cycle.
"""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage, special

from jmr.errors import InputError
from jmr.numerics import Progress, Status
from jmr.numerics.solution import silent
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.gated.cardiac import PulseRecording, beat_times_s, cardiac_phase
from jmr.pulse.gated.harmonics import CardiacModel, Pulsation, cardiac_model, fit_pulsation
from jmr.pulse.gated.segments import split_at_branches, trace_course
from jmr.pulse.gated.transit import SegmentSignal, slowness_s_mm
from jmr.pulse.inputs import checked_series
from jmr.pulse.neighbourhoods import without_specks
from jmr.pulse.result import PulseFit
from jmr.scan.checks import Check, announced

_FEWEST_FRAMES = 40
_SHORTEST_VOXELS = 8
_WIDEST_VOXELS = 11


@dataclass(frozen=True, kw_only=True)
class SegmentSpeed:
    """One segment's speed and its 95 % interval. Where the data cannot bound it, it is NaN."""

    label: int
    voxels: int
    length_mm: float
    speed_m_s: float = math.nan
    lowest_m_s: float = 0.0
    highest_m_s: float = math.inf
    status: str
    """`measured`, `unbounded` (only a lowest speed is known), `no pulsation` or `too short`."""


@dataclass(frozen=True, kw_only=True)
class GatedFit(PulseFit):
    """The velocity is zero in segments whose speed is not bounded."""

    amplitude: Float[np.ndarray, "x y z"]
    """Of the pulsation at the heart rate, in the units of the series."""
    delay_ms: Float[np.ndarray, "x y z"]
    """Of its peak after the recording's, up to whole beats; zero where it is not significant."""
    labels: Int[np.ndarray, "x y z"]
    segments: tuple[SegmentSpeed, ...]
    beats_per_minute: float


def fit_gated(
    series: np.ndarray,
    acquisition: EpiAcquisition,
    recording: PulseRecording,
    *,
    mask: np.ndarray | None = None,
    labels: np.ndarray | None = None,
    progress: Progress = silent,
) -> GatedFit:
    """Fit each voxel's harmonics of the heartbeat, then their delay along each vessel segment.

    `labels` numbers the segments from 1. Without it they are found, and cut at their branches.
    """
    series, mask, _ = checked_series(series, acquisition, mask, _FEWEST_FRAMES)
    if labels is not None:
        labels = _checked_labels(labels, mask)
    progress("Fitting the pulsation", 0, 1)
    model, radians_per_s = _model_of_the_heart(acquisition, recording, series.shape[3])
    pulsation = fit_pulsation(series, acquisition.slice_axis, model)
    first = pulsation.harmonics[..., 0]
    limit = 2 * special.fdtri(2, model.freedom.min(), 1 - 0.05 / mask.size)
    pulsating = mask & (np.abs(first) ** 2 > limit * pulsation.variance[..., 0])

    size_mm = np.asarray(acquisition.voxel_size_mm, np.float64)
    if labels is None:
        labels = _find_segments(np.abs(first), pulsating, size_mm)
    velocity_mm_s, segments, resolved_mm_s = np.zeros((*mask.shape, 3), np.float32), [], 0.0
    numbers = np.unique(labels[labels > 0]).tolist()
    for done, label in enumerate(numbers):
        progress("Timing the segments", done, len(numbers))
        inside = labels == label
        course = trace_course(inside, size_mm)
        facts = {"label": label, "voxels": len(course.tangent)}
        facts["length_mm"] = float(course.distance_mm.max())
        if facts["length_mm"] < 3 * size_mm.min():
            segments.append(SegmentSpeed(**facts, status="too short"))
        elif not _pulsates(pulsation, inside):
            segments.append(SegmentSpeed(**facts, status="no pulsation"))
        else:
            slices = np.nonzero(inside)[acquisition.slice_axis]
            residuals = model.residuals(series[inside], slices)
            signal = SegmentSignal(
                voxel_mm=float(size_mm.max()),
                distance_mm=course.distance_mm,
                harmonics=pulsation.harmonics[inside],
                variance=pulsation.variance[inside],
                influence=model.harmonic_estimator[slices] * residuals[:, None],
            )
            slowness, half_width = slowness_s_mm(signal, radians_per_s)
            segments.append(_as_speed(facts, abs(slowness), half_width))
            resolved_mm_s = max(resolved_mm_s, 1 / half_width)
            if segments[-1].status == "measured":
                velocity_mm_s[inside] = course.tangent / slowness

    measured = sum(segment.status == "measured" for segment in segments)
    speeds = Check.of(
        "speeds_bounded",
        0 < measured == len(segments),
        measured,
        _verdict(measured, len(segments)),
        "A longer scan, or longer segments in --labels, would tell more.",
    )
    return GatedFit(
        mask=labels > 0,
        velocity_mm_s=velocity_mm_s,
        resolved_speed_mm_s=resolved_mm_s,
        quantitative=measured > 0,
        verdict=speeds.message,
        checks=announced(_recording_check(model), speeds),
        amplitude=np.abs(first) * mask,
        delay_ms=1000 * _lag_radians(first, pulsating) / radians_per_s,
        labels=labels,
        segments=tuple(segments),
        beats_per_minute=60 * radians_per_s / (2 * math.pi),
        status=Status.CONVERGED,
        history=(),
    )


def _checked_labels(labels: np.ndarray, mask: np.ndarray) -> np.ndarray:
    if labels.shape != mask.shape:
        raise InputError(f"The labels have shape {labels.shape}, but the series {mask.shape}.")
    whole = np.rint(np.nan_to_num(labels))
    if not np.allclose(labels, whole, rtol=0, atol=1e-3) or whole.min() < 0:
        raise InputError(
            "The labels are not all whole numbers from 0. "
            "If they were resampled, do that again by nearest neighbour."
        )
    if not whole[mask].any():
        raise InputError("No label lies within the mask. Number the segments from 1.")
    return whole.astype(np.int64) * mask


def _model_of_the_heart(
    acquisition: EpiAcquisition, recording: PulseRecording, frames: int
) -> tuple[CardiacModel, float]:
    """Also the mean angular frequency, which turns a phase into a delay."""
    frame_time_s = float(np.asarray(acquisition.frame_time_s))
    times_s = np.add.outer(np.asarray(acquisition.slice_times_s), frame_time_s * np.arange(frames))
    slack_s = 1 / recording.sampling_hz
    if recording.start_s > times_s.min() + slack_s or recording.end_s < times_s.max() - slack_s:
        raise InputError(
            f"The pulse recording runs from {recording.start_s:g} to {recording.end_s:g} s, and "
            f"does not cover the scan, from {times_s.min():g} to {times_s.max():g} s. Check its "
            "StartTime and SamplingFrequency, or choose the frames that it covers with --frames."
        )
    phase, rate = cardiac_phase(beat_times_s(recording), times_s)
    unknown = np.mean(rate == 0)
    if unknown > 0.4:
        raise InputError(
            f"The pulse recording shows no regular beat during {unknown:.0%} of the scan. "
            "Check it, or choose a stretch where it does with --frames."
        )
    return cardiac_model(phase, rate > 0, frame_time_s), float(rate[rate > 0].mean())


def _recording_check(model: CardiacModel) -> Check:
    unknown = 1 - float(model.known.mean())
    return Check.of(
        "recording",
        unknown <= 0.1,
        unknown,
        f"{unknown:.0%} of the slices were left out: the recording shows no regular beat there.",
        "The sensor may have slipped. Choose a stretch with a clear pulse with --frames.",
    )


def _find_segments(amplitude: np.ndarray, pulsating: np.ndarray, size_mm: np.ndarray) -> np.ndarray:
    """Thin, long stretches that pulsate well above the tissue around them."""
    smooth = ndimage.uniform_filter(amplitude, 3)
    tissue = ndimage.grey_opening(smooth, 3 * (_WIDEST_VOXELS,), mode="constant")
    pieces = split_at_branches(
        without_specks(pulsating & (amplitude > 2 * tissue), _SHORTEST_VOXELS)
    )
    labels, count = np.zeros_like(pieces), 0
    for piece, box in enumerate(ndimage.find_objects(pieces), start=1):
        inside = pieces[box] == piece
        length_mm = trace_course(inside, size_mm).distance_mm.max() + size_mm.min()
        width_mm = math.sqrt(inside.sum() * size_mm.prod() / length_mm)
        if length_mm >= max(_SHORTEST_VOXELS * size_mm.min(), 2.5 * width_mm):
            count += 1
            labels[box][inside] = count
    return labels


def _pulsates(pulsation: Pulsation, inside: np.ndarray) -> bool:
    energies = np.abs(pulsation.harmonics[inside, 0]) ** 2 / pulsation.variance[inside, 0]
    # The margin allows for variances that are estimates, and for noise that neighbours share.
    return bool(energies.sum() > 1.5 * special.chdtri(2 * len(energies), 1e-4))


def _as_speed(facts: dict, slowness_s_mm: float, half_width_s_mm: float) -> SegmentSpeed:
    lowest_m_s = 1e-3 / (slowness_s_mm + half_width_s_mm)
    if slowness_s_mm <= half_width_s_mm:
        return SegmentSpeed(**facts, lowest_m_s=lowest_m_s, status="unbounded")
    return SegmentSpeed(
        **facts,
        speed_m_s=1e-3 / slowness_s_mm,
        lowest_m_s=lowest_m_s,
        highest_m_s=1e-3 / (slowness_s_mm - half_width_s_mm),
        status="measured",
    )


def _lag_radians(first: np.ndarray, pulsating: np.ndarray) -> np.ndarray:
    """Wrapped around the mean lag, so that no jump of a whole beat runs through the vessels."""
    usual = np.angle(first[pulsating].sum())
    return np.where(pulsating, -usual - np.angle(first * np.exp(-1j * usual)), 0)


def _verdict(measured: int, segments: int) -> str:
    if not segments:
        return "No vessel pulsates above the noise, so no speed was measured."
    if not measured:
        return "The maps are only qualitative: the data cannot bound the speed in any segment."
    if measured == segments:
        return "The sampling supports the speeds shown, within their 95 % intervals."
    return (
        f"The data cannot bound the speed in {segments - measured} of {segments} segments, which "
        "are left at zero. The sampling supports the other speeds, within their 95 % intervals."
    )
