"""Velocity from an EPI series alone, by any of the methods."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from jmr.errors import InputError, warn
from jmr.numerics import Progress
from jmr.numerics.solution import silent
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.centred.fit import fit_centred
from jmr.pulse.gated.fit import GatedFit, fit_to_heartbeat
from jmr.pulse.heart import checks
from jmr.pulse.heart.clock import Clock
from jmr.pulse.heart.heartbeat import Heartbeat
from jmr.pulse.heart.recording import PulseRecording, recorded_heartbeat
from jmr.pulse.heart.search import NOT_FOUND, search_heartbeat
from jmr.pulse.inputs import checked_labels, checked_series, named_method, warn_of_idle_settings
from jmr.pulse.mrai.fit import fit_mrai
from jmr.pulse.regression import fit_regression
from jmr.pulse.result import PulseFit
from jmr.scan.checks import Check
from jmr.settings.pulse import PulseSettings

FEWEST_FRAMES = 40
_UNEVEN_FRAMES = (
    "The frames are spaced unevenly, which only the gated method allows, and that needs a "
    "heartbeat. Give a recording with --physio, or choose an even stretch with --frames."
)


def find_heartbeat(
    series: np.ndarray,
    acquisition: EpiAcquisition,
    *,
    mask: np.ndarray | None = None,
    near_bpm: float | None = None,
    progress: Progress = silent,
) -> Heartbeat | None:
    """The phase of the heart at each slice's time, from the voxels in `mask`, if they show one.

    `near_bpm` chooses among the aliases of the rate that the images cannot tell apart.
    """
    series, mask, _ = checked_series(series, acquisition, mask, 2)
    return search_heartbeat(series, acquisition, mask, near_bpm, progress)


def fit_pulse(
    series: np.ndarray,
    acquisition: EpiAcquisition,
    settings: PulseSettings | None = None,
    *,
    mask: np.ndarray | None = None,
    recording: PulseRecording | None = None,
    labels: np.ndarray | None = None,
    progress: Progress = silent,
    on_no_heartbeat: Callable[[], None] = lambda: None,
) -> PulseFit:
    """Find the v for which ∂ρ/∂t + v·∇ρ = 0 holds best, by the method that `settings` name.

    `series` is (x, y, z, frame). The velocity is held to `mask`. With no method named, the result
    is a `GatedFit` if there is a heartbeat. `recording` and `labels` are those of `fit_gated`.
    `on_no_heartbeat` is called if there is none, before the centred method takes over.
    """
    settings = settings or PulseSettings()
    method = named_method(settings, recording is not None or labels is not None)
    fewest_frames = 3 if method == "regression" else 2
    fewest_frames = fewest_frames if recording is None else FEWEST_FRAMES
    series, mask, measured = checked_series(series, acquisition, mask, fewest_frames)
    heartbeat = None
    if method in (None, "gated") and recording is None:
        heartbeat = search_heartbeat(series, acquisition, mask, settings.heart_rate_bpm, progress)
        if heartbeat is None and method == "gated":
            raise InputError(NOT_FOUND)
        if heartbeat is None:
            on_no_heartbeat()
    method = method or ("centred" if heartbeat is None else "gated")
    warn_of_idle_settings(settings, method)
    if recording is not None and settings.heart_rate_bpm is not None:
        warn("'heart-rate' has no effect with a recording.")

    if method == "gated":
        given = (recording, heartbeat, labels, settings.speed_per)
        return fit_checked_series(
            series, acquisition, mask, *given, compare=True, progress=progress
        )
    starts_s = acquisition.frame_starts_s
    if starts_s is not None and not np.allclose(
        np.diff(starts_s), acquisition.frame_time_s, rtol=0.01
    ):
        raise InputError(_UNEVEN_FRAMES)
    if method == "mrai":
        return fit_mrai(series, acquisition, settings, mask, measured, progress)
    if method == "regression":
        return fit_regression(series, acquisition, settings, mask)
    return fit_centred(series, acquisition, mask, progress)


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
    series, acquisition, mask, recording, heartbeat, labels, speed_per, compare, progress
):
    labels = None if labels is None else checked_labels(labels, mask)
    clock = Clock.of(acquisition, series.shape[3])
    if heartbeat is not None and heartbeat.times_s.shape != clock.times_s.shape:
        raise InputError(
            "The heartbeat was found in other slices or frames than those of the series."
        )
    recorded = None if recording is None else recorded_heartbeat(recording, clock)
    found = heartbeat
    if found is None and (compare or recorded is None):
        found = search_heartbeat(series, acquisition, mask, progress=progress)
    if (heartbeat := recorded or found) is None:
        raise InputError(NOT_FOUND)
    own = tuple(_heart_checks(recording, heartbeat, found))
    return fit_to_heartbeat(series, acquisition, mask, heartbeat, own, labels, speed_per, progress)


def _heart_checks(
    recording: PulseRecording | None, used: Heartbeat, found: Heartbeat | None
) -> list[Check]:
    if recording is None:
        return [checks.alias_check(used)]
    compared = [] if found is None else [checks.agreement_check(recording, found)]
    return [checks.recording_check(used), *compared]
