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
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.gated.speeds import SegmentSpeed, speed_checks
from jmr.pulse.gated.timing import GatedSeries, time_tree
from jmr.pulse.gated.trees import join_segments
from jmr.pulse.gated.vessels import find_segments
from jmr.pulse.heart.clock import Clock
from jmr.pulse.heart.harmonics import cardiac_model, fit_pulsation
from jmr.pulse.heart.heartbeat import Heartbeat
from jmr.pulse.result import PulseFit
from jmr.scan.checks import Check, announced
from jmr.scan.motion import motion_check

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


def fit_to_heartbeat(
    series: np.ndarray,
    acquisition: EpiAcquisition,
    mask: np.ndarray,
    heartbeat: Heartbeat,
    heart_checks: tuple[Check, ...],
    labels: np.ndarray | None,
    speed_per: Literal["tree", "segment"],
    progress: Progress,
) -> GatedFit:
    """`fit_gated`, once the inputs are checked and the heartbeat is known."""
    clock = Clock.of(acquisition, series.shape[3])
    size_mm = np.asarray(acquisition.voxel_size_mm, float)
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
        checks=announced(*heart_checks, motion_check(series, size_mm), *speeds),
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


def _lag_radians(first: np.ndarray, pulsating: np.ndarray) -> np.ndarray:
    """Wrapped around the mean lag, so that no jump of a whole beat runs through the vessels."""
    usual = np.angle(first[pulsating].sum())
    return np.where(pulsating, -usual - np.angle(first * np.exp(-1j * usual)), 0)
