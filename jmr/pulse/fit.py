"""Velocity from an EPI series alone, by one of three methods."""

import numpy as np

from jmr.errors import InputError
from jmr.numerics import Progress
from jmr.numerics.solution import silent
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.centred.fit import fit_centred
from jmr.pulse.inputs import checked_series, warn_of_idle_settings
from jmr.pulse.mrai.fit import fit_mrai
from jmr.pulse.regression import fit_regression
from jmr.pulse.result import PulseFit
from jmr.settings.pulse import PulseSettings


def fit_pulse(
    series: np.ndarray,
    acquisition: EpiAcquisition,
    settings: PulseSettings | None = None,
    *,
    mask: np.ndarray | None = None,
    progress: Progress = silent,
) -> PulseFit:
    """Find the v for which ∂ρ/∂t + v·∇ρ = 0 holds best, by the method that `settings` name.

    `series` is (x, y, z, frame). The velocity is held to `mask`.
    """
    settings = settings or PulseSettings()
    if settings.method == "gated":
        raise InputError("The gated method needs a pulse recording. Call fit_gated with one.")
    warn_of_idle_settings(settings)
    fewest_frames = 3 if settings.method == "regression" else 2
    series, mask, measured = checked_series(series, acquisition, mask, fewest_frames)
    if settings.method == "mrai":
        return fit_mrai(series, acquisition, settings, mask, measured, progress)
    if settings.method == "regression":
        return fit_regression(series, acquisition, settings, mask)
    return fit_centred(series, acquisition, mask, progress)
