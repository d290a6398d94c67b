"""The pulse itself: where an EPI series follows the heartbeat, and how fast that spreads.

At metres per second the wave crosses the head many times within a frame, so no difference between
frames can follow it. Sorted by the phase of the heart, though, every slice samples one cycle.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jaxtyping import Float, Int

from jmr.errors import InputError
from jmr.numerics import Progress, Status
from jmr.numerics.solution import silent
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.gated.speeds import SegmentSpeed, speed_checks
from jmr.pulse.gated.timing import GatedSeries, time_tree
from jmr.pulse.gated.trees import join_segments
from jmr.pulse.gated.vessels import find_segments
from jmr.pulse.heart import checks, search
from jmr.pulse.heart.clock import Clock
from jmr.pulse.heart.harmonics import cardiac_model, fit_pulsation
from jmr.pulse.heart.heartbeat import Heartbeat
from jmr.pulse.heart.recording import PulseRecording, recorded_heartbeat
from jmr.pulse.inputs import checked_series
from jmr.pulse.result import PulseFit
from jmr.scan.checks import Check, announced
from jmr.scan.motion import motion_check

FEWEST_FRAMES = 40
_LIKELY_CHANCE = 1e-4
_CINE_PHASES = 16


@dataclass(frozen=True, kw_only=True)
class GatedFit(PulseFit):
    """The velocity is zero in segments whose speed is not measured."""

    amplitude: Float[np.ndarray, "x y z"]
    """Of the pulsation at the heart rate, in the units of the series."""
    delay_ms: Float[np.ndarray, "x y z"]
    """Of its peak after the heartbeat's, up to whole beats; zero where it is not significant."""
    labels: Int[np.ndarray, "x y z"]
    segments: tuple[SegmentSpeed, ...]
    beats_per_minute: float
    heartbeat: Heartbeat | None = None
    cine: Float[np.ndarray, "x y z phase"] | None = None
    """Each voxel's change about its mean, at even steps through a beat from the phase zero."""


def fit_gated(
    series: np.ndarray,
    acquisition: EpiAcquisition,
    recording: PulseRecording | None = None,
    *,
    heartbeat: Heartbeat | None = None,
    mask: np.ndarray | None = None,
    labels: np.ndarray | None = None,
    speed_per: Literal["tree", "segment"] = "tree",
    compare: bool = True,
    progress: Progress = silent,
) -> GatedFit:
    """Fit each voxel's harmonics of the heartbeat, then their delay along each tree of vessels.

    The heartbeat is that of the `recording`, or else is found in the images. `heartbeat` is what
    `find_heartbeat` gave, and saves that search. `labels` numbers the segments from 1. Without it
    they are found, and cut at their branches. With `compare`, a recording is checked against the
    heartbeat in the images.
    """
    series, mask, _ = checked_series(series, acquisition, mask, FEWEST_FRAMES)
    return fit_checked_series(
        series, acquisition, mask, recording, heartbeat, labels, speed_per, compare, progress
    )


def fit_checked_series(
    series: np.ndarray,
    acquisition: EpiAcquisition,
    mask: np.ndarray,
    recording: PulseRecording | None,
    heartbeat: Heartbeat | None,
    labels: np.ndarray | None,
    speed_per: Literal["tree", "segment"],
    compare: bool,
    progress: Progress,
) -> GatedFit:
    """`fit_gated`, of a series and a mask that come from `checked_series`."""
    labels = None if labels is None else _checked_labels(labels, mask)
    clock = Clock.of(acquisition, series.shape[3])
    size_mm = np.asarray(acquisition.voxel_size_mm, float)
    if heartbeat is not None and heartbeat.times_s.shape != clock.times_s.shape:
        raise InputError(
            "The heartbeat was found in other slices or frames than those of the series."
        )
    recorded = None if recording is None else recorded_heartbeat(recording, clock)
    found = heartbeat
    if found is None and (compare or recorded is None):
        found = search.search_heartbeat(series, acquisition, mask, progress=progress)
    if (heartbeat := recorded or found) is None:
        raise InputError(search.NOT_FOUND)

    progress("Fitting the pulsation", 0, 1)
    model = cardiac_model(heartbeat.gating_rad, clock, heartbeat.known)
    if model.in_step:
        raise InputError(
            "The heart kept in step with the frames, so each slice saw only a part of its cycle. "
            "Use a longer scan, or another repetition time."
        )
    pulsation = fit_pulsation(series, acquisition.slice_axis, model)
    first, size = pulsation.harmonics[..., 0], mask * np.abs(pulsation.score)
    pulsating = size > model.threshold(0.05 / mask.size)
    if labels is None:
        labels = find_segments(
            np.abs(first), pulsating, size > model.threshold(_LIKELY_CHANCE), size_mm
        )

    gated = GatedSeries(series, acquisition, clock, heartbeat, model, pulsation)
    trees = (
        join_segments(labels)
        if speed_per == "tree"
        else np.unique(labels[labels > 0])[:, None].tolist()
    )
    velocity_mm_s, segments = np.zeros((*mask.shape, 3), np.float32), []
    for done, members in enumerate(trees):
        progress("Timing the vessels", done, len(trees))
        inside = np.isin(labels, members)
        own, velocity_mm_s[inside] = time_tree(gated, labels * inside)
        segments += [replace(segment, tree=done + 1) for segment in own]
    segments = tuple(sorted(segments, key=lambda segment: segment.label))

    speeds = speed_checks(segments)
    widths_s_m = [segment.highest_s_m - segment.slowness_s_m for segment in segments]
    return GatedFit(
        mask=labels > 0,
        velocity_mm_s=velocity_mm_s,
        resolved_speed_mm_s=max((1000 / width for width in widths_s_m if width > 0), default=0.0),
        quantitative=any(segment.is_mapped for segment in segments),
        verdict=speeds[0].message,
        checks=announced(
            *_heart_checks(recording, heartbeat, found), motion_check(series, size_mm), *speeds
        ),
        amplitude=np.abs(first) * mask,
        delay_ms=1000 * _lag_radians(first, pulsating) / gated.radians_per_s,
        labels=labels,
        segments=segments,
        beats_per_minute=heartbeat.rate_bpm,
        heartbeat=heartbeat,
        cine=pulsation.cycle(_CINE_PHASES) * mask[..., None],
        status=Status.CONVERGED,
        history=(),
    )


def _heart_checks(
    recording: PulseRecording | None, used: Heartbeat, found: Heartbeat | None
) -> list[Check]:
    if recording is None:
        return [checks.alias_check(used)]
    compared = [] if found is None else [checks.agreement_check(recording, found)]
    return [checks.recording_check(used), *compared]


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


def _lag_radians(first: np.ndarray, pulsating: np.ndarray) -> np.ndarray:
    """Wrapped around the mean lag, so that no jump of a whole beat runs through the vessels."""
    usual = np.angle(first[pulsating].sum())
    return np.where(pulsating, -usual - np.angle(first * np.exp(-1j * usual)), 0)
