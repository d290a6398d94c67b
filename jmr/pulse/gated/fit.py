"""The pulse itself: where an EPI series follows the heartbeat, and how fast that spreads.

At metres per second the wave crosses the head many times within a frame, so no difference between
frames can follow it. Sorted by the phase of the heart, though, every slice samples one cycle.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from jmr.errors import InputError
from jmr.numerics import Progress, Status
from jmr.numerics.compute.batching import meanwhile
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.gated.halves import Halves, compare_halves, repeatability_check
from jmr.pulse.gated.regions import RegionPulsation, region_pulsations
from jmr.pulse.gated.speeds import NeededScan, SegmentSpeed, speeds_finding
from jmr.pulse.gated.timing import GatedSeries, time_vessels
from jmr.pulse.gated.vessels import beyond_the_brain, find_segments, segments_mostly_in
from jmr.pulse.gated.voxels import VoxelPulsations, bright_voxels
from jmr.pulse.heart.clock import Clock
from jmr.pulse.heart.harmonics import cardiac_model, fit_pulsations, half_models
from jmr.pulse.heart.heartbeat import Heartbeat, gating_errors
from jmr.pulse.heart.rate import HeartRate, heart_rate
from jmr.pulse.result import PulseFit
from jmr.scan.checks import Check, announced
from jmr.scan.motion import motion_check

_LIKELY_CHANCE = 1e-4
_CINE_PHASES = 16


@dataclass(frozen=True, kw_only=True)
class GatedFit(PulseFit):
    """The velocity is zero in segments whose speed is not given. No check is about the speeds.

    Each error is half the width of a 95 % interval.
    """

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
    pulsatility_percent: Float[np.ndarray, "x y z"] | None = None
    """The amplitude over the voxel's mean, net of noise; zero where the image is dark."""
    pulsatility_error_percent: Float[np.ndarray, "x y z"] | None = None
    """Zero only where there is no pulsatility."""
    delay_error_ms: Float[np.ndarray, "x y z"] | None = None
    heart_rate: HeartRate | None = None
    halves: Halves | None = None
    needed_scan: NeededScan | None = None
    """To measure a speed in the best vessel that may be an artery."""
    _voxels: VoxelPulsations | None = field(default=None, repr=False)

    def in_regions(self, series: np.ndarray, labels: np.ndarray) -> tuple[RegionPulsation, ...]:
        """The pulsatility and the delay for each label above zero, given the fitted `series`."""
        assert self._voxels is not None and self.heartbeat is not None
        fitted = (*self.mask.shape, self.heartbeat.known.shape[1])
        if series.shape != fitted or labels.shape != self.mask.shape:
            raise InputError(
                f"The series has shape {series.shape} and the labels {labels.shape}, but the "
                f"series that was fitted had {fitted}."
            )
        return region_pulsations(series, self._voxels, labels, _locking(self.heartbeat))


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
    voxels, first, second = _fit_voxels(series, acquisition.slice_axis, mask, heartbeat, clock)
    motion = meanwhile(motion_check, series, size_mm, np.asarray(heartbeat.known.all(axis=0)))
    halves = compare_halves(first, second, float(clock.frame_starts_s[second.model.first_frame]))

    outside = np.zeros(mask.shape, bool)  # whoever gives labels knows where they lie
    if labels is None:
        beyond = meanwhile(beyond_the_brain, voxels.pulsation.mean, size_mm)
        likely = voxels.strength > voxels.model.threshold(_LIKELY_CHANCE)
        labels = find_segments(np.abs(voxels.first), voxels.pulsating, likely, size_mm)
        outside = segments_mostly_in(labels, beyond.result()) if labels.any() else outside
    minutes = float(heartbeat.known.mean(axis=0).sum()) * clock.frame_time_s / 60
    gated = GatedSeries(series, size_mm, voxels, minutes)
    timing = time_vessels(gated, labels, outside, speed_per, progress)

    widths_s_m = [segment.highest_s_m - segment.slowness_s_m for segment in timing.segments]
    return GatedFit(
        mask=labels > 0,
        velocity_mm_s=timing.velocity_mm_s,
        resolved_speed_mm_s=max((1000 / width for width in widths_s_m if width > 0), default=0.0),
        quantitative=any(segment.is_mapped for segment in timing.segments),
        verdict=speeds_finding(timing.segments, timing.needed_scan),
        checks=announced(*heart_checks, motion.result(), repeatability_check(halves)),
        amplitude=np.abs(voxels.first) * mask,
        delay_ms=voxels.delay_ms,
        labels=labels,
        segments=timing.segments,
        beats_per_minute=heartbeat.rate_bpm,
        heartbeat=heartbeat,
        cine=voxels.pulsation.cycle(_CINE_PHASES) * mask[..., None],
        pulsatility_percent=voxels.pulsatility_percent,
        pulsatility_error_percent=voxels.pulsatility_error_percent,
        delay_error_ms=voxels.delay_error_ms,
        heart_rate=heart_rate(heartbeat, clock, halves.second_start_s),
        halves=halves,
        needed_scan=timing.needed_scan,
        _voxels=voxels,
        status=Status.CONVERGED,
        history=(),
    )


def _fit_voxels(
    series: Float[np.ndarray, "x y z frame"],
    slice_axis: int,
    mask: Bool[np.ndarray, "x y z"],
    heartbeat: Heartbeat,
    clock: Clock,
) -> list[VoxelPulsations]:
    """Of the whole run, its first half and its second."""
    gating = (heartbeat.gating_rad, clock, heartbeat.known)
    models = [cardiac_model(*gating), *half_models(*gating)]
    if models[0].in_step:
        raise InputError(
            "The heart kept in step with the frames, so each slice saw only a part of its cycle. "
            "Use a longer scan, or another repetition time."
        )
    pulsations = fit_pulsations(series, slice_axis, models)
    whole = VoxelPulsations(
        model=models[0],
        pulsation=pulsations[0],
        mask=mask,
        bright=mask & bright_voxels(pulsations[0]),
        slice_axis=slice_axis,
        radians_per_s=math.tau * heartbeat.rate_bpm / 60,
        gating_errors=gating_errors(heartbeat, clock),
    )
    fits = zip(models, pulsations, strict=True)
    return [replace(whole, model=model, pulsation=pulsation) for model, pulsation in fits]


def _locking(heartbeat: Heartbeat) -> float:
    """The least share of an amplitude that the phase's error leaves: that of half of the slices."""
    if heartbeat.halves_rad is None:
        return 1.0
    apart_rad = np.subtract(*heartbeat.halves_rad)[heartbeat.known]
    return math.sqrt(abs(np.exp(1j * apart_rad).mean()))
