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
from jmr.pulse.gating import Gate, as_run, choose_gate
from jmr.pulse.heart.heartbeat import Heartbeat
from jmr.pulse.heart.recording import PulseRecording
from jmr.pulse.inputs import checked_labels, checked_series, named_method, warn_of_idle_settings
from jmr.pulse.mrai.fit import fit_mrai
from jmr.pulse.regression import fit_regression
from jmr.pulse.result import PulseFit
from jmr.pulse.selfgating.search import NOT_FOUND, search_heartbeat
from jmr.scan.checks import announced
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
    usable: np.ndarray | None = None,
    progress: Progress = silent,
) -> Heartbeat | None:
    """The phase of the heart at each slice's time, from the voxels in `mask`, if they show one.

    `near_bpm` chooses among the aliases of the rate that the images cannot tell apart. `usable` is
    as in `fit_gated`.
    """
    series, mask, _ = checked_series(series, acquisition, mask, 2)
    return search_heartbeat(as_run(series, acquisition, mask, usable), near_bpm, progress)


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
    series, mask, measured = checked_series(series, acquisition, mask, fewest_frames)
    if method in (None, "gated"):
        gated = fit_if_beating(
            series, acquisition, settings, mask, recording, labels, usable=None, progress=progress
        )
        if gated is not None:
            return gated
        on_no_heartbeat()
    warn_of_idle_settings(settings, method or "centred")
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


def fit_if_beating(
    series: np.ndarray,
    acquisition: EpiAcquisition,
    settings: PulseSettings,
    mask: np.ndarray | None,
    recording: PulseRecording | None,
    labels: np.ndarray | None,
    usable: np.ndarray | None,
    progress: Progress,
) -> GatedFit | None:
    """The gated fit. It is None if there is no heartbeat, and nothing asks for this method."""
    fewest_frames = 2 if recording is None else FEWEST_FRAMES
    series, mask, _ = checked_series(series, acquisition, mask, fewest_frames)
    labels = None if labels is None else checked_labels(labels, mask)
    run = as_run(series, acquisition, mask, usable)
    gate = choose_gate(run, recording, near_bpm=settings.heart_rate_bpm, progress=progress)
    if gate.heartbeat is None and settings.method is None and labels is None:
        announced(*gate.checks)
        return None
    heartbeat = _required(gate)
    warn_of_idle_settings(settings, "gated")
    if recording is not None and settings.heart_rate_bpm is not None:
        warn("'heart-rate' has no effect with a recording.")
    return fit_to_heartbeat(
        series, acquisition, mask, heartbeat, gate.checks, labels, settings.speed_per, progress
    )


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
    usable: np.ndarray | None = None,
    progress: Progress = silent,
) -> GatedFit:
    """Fit each voxel's harmonics of the heartbeat, then their delay along each tree of vessels.

    The heartbeat is that of the `recording`, or else is found in the images. `heartbeat` is what
    `find_heartbeat` gave, and saves that search. `labels` numbers the segments from 1. Without it
    they are found, and cut at their branches. With `compare`, a recording is checked against the
    images, and so is the order of the slices. `usable` is False for the frames to leave out, or
    for single slices if its shape is (slice, frame).
    """
    series, mask, _ = checked_series(series, acquisition, mask, FEWEST_FRAMES)
    labels = None if labels is None else checked_labels(labels, mask)
    run = as_run(series, acquisition, mask, usable)
    gate = choose_gate(run, recording, found=heartbeat, compare=compare, progress=progress)
    return fit_to_heartbeat(
        series, acquisition, mask, _required(gate), gate.checks, labels, speed_per, progress
    )


def _required(gate: Gate) -> Heartbeat:
    if gate.heartbeat is None:
        causes = [check.message for check in gate.checks if not check.passed]
        raise InputError(" ".join([*causes, NOT_FOUND]))
    return gate.heartbeat
