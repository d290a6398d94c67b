"""Velocity from an EPI series alone, by any of the methods."""

from collections.abc import Callable

import numpy as np

from jmr.errors import InputError, warn
from jmr.numerics import Progress
from jmr.numerics.solution import silent
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.centred.fit import fit_centred
from jmr.pulse.gated import fit as gated
from jmr.pulse.heart.heartbeat import Heartbeat
from jmr.pulse.heart.recording import PulseRecording
from jmr.pulse.heart.search import NOT_FOUND, search_heartbeat
from jmr.pulse.inputs import checked_series, named_method, warn_of_idle_settings
from jmr.pulse.mrai.fit import fit_mrai
from jmr.pulse.regression import fit_regression
from jmr.pulse.result import PulseFit
from jmr.settings.pulse import PulseSettings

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
    fewest_frames = fewest_frames if recording is None else gated.FEWEST_FRAMES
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
        return gated.fit_checked_series(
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
