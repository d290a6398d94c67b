"""Velocity from an EPI series alone, and the verdict on whether its sampling supports it."""

import numpy as np

from jmr.errors import InputError, warn
from jmr.numerics import Progress, Status
from jmr.numerics.solution import silent
from jmr.pulse import mrai
from jmr.pulse.advection import EpiAcquisition
from jmr.pulse.centred import centred_velocities
from jmr.pulse.checks import checked_series, warn_of_idle_settings
from jmr.pulse.fluctuation import noise_map, radians_per_frame
from jmr.pulse.regression import regress_locally
from jmr.pulse.result import PulseFit
from jmr.pulse.vessels import find_vessels
from jmr.settings.pulse import PulseSettings

_SPEED_MARGIN = 1.3
_MOST_RADIANS_PER_FRAME = 1.5
_MOST_UNEXPLAINED = 0.6
_DOUBTFUL_SHARE = 0.2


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
        fit = _fit_mrai(series, acquisition, settings, mask, measured, progress)
    elif settings.method == "regression":
        fit = _fit_regression(series, acquisition, settings, mask)
    else:
        fit = _fit_centred(series, acquisition, mask, progress)
    if not fit.quantitative:
        warn(fit.verdict)
    return fit


def _fit_centred(
    series: np.ndarray, acquisition: EpiAcquisition, mask: np.ndarray, progress: Progress
) -> PulseFit:
    progress("Finding the vessels", 0, 1)
    series = series / np.abs(series).max()
    noise = noise_map(series, mask)
    vessels = find_vessels(series, noise, mask)
    inside, velocity_mm_s, history = vessels.inside, np.zeros((*mask.shape, 3), np.float32), ()
    doubt = "no vessel changes by more than the noise"
    if inside.any():
        found = centred_velocities(series, acquisition, vessels, noise, progress)
        velocity_mm_s[inside], history = found.velocity_mm_s, found.history
        too_fast = _voxels_per_frame(found.velocity_mm_s, acquisition) > _SPEED_MARGIN
        unexplained = np.mean(found.unexplained > _MOST_UNEXPLAINED)
        if radians_per_frame(series[inside], noise[inside]) > _MOST_RADIANS_PER_FRAME:
            doubt = "the signal changes faster than the frames can follow"
        elif unexplained > _DOUBTFUL_SHARE:
            doubt = f"a travelling wave explains little in {unexplained:.0%} of the vessels"
        elif too_fast.mean() > _DOUBTFUL_SHARE:
            doubt = (
                f"the wave crosses over a voxel per frame in {too_fast.mean():.0%} of the vessels"
            )
        else:
            doubt = ""
    resolved_mm_s = _voxel_per_frame_mm_s(acquisition)
    return PulseFit(
        mask=inside,
        velocity_mm_s=velocity_mm_s,
        resolved_speed_mm_s=resolved_mm_s,
        quantitative=not doubt,
        verdict=_verdict(doubt, resolved_mm_s),
        status=Status.CONVERGED,
        history=history,
    )


def _fit_mrai(
    series: np.ndarray,
    acquisition: EpiAcquisition,
    settings: PulseSettings,
    mask: np.ndarray,
    measured: np.ndarray,
    progress: Progress,
) -> PulseFit:
    fit = mrai.invert_advection(series, acquisition, settings, mask, measured, progress)
    velocity_mm_s, first_frame = fit.value
    # The method reads too low once it is out of its range, so its fastest voxels are the test.
    speeds = _voxels_per_frame(velocity_mm_s[mask], acquisition) / mrai.RESOLVED_VOXELS_PER_FRAME
    too_fast = np.sum(speeds[speeds > _SPEED_MARGIN] ** 2) > _DOUBTFUL_SHARE * np.sum(speeds**2)
    unexplained, doubt = min(fit.history) / (fit.history[0] or 1), ""
    if not speeds.any():
        doubt = "nothing changes by more than the noise"
    elif unexplained > 0.25:
        doubt = f"advection leaves {unexplained:.0%} of the change over time unexplained"
    elif too_fast:
        doubt = "the wave crosses over a tenth of a voxel per frame, so speeds read too low"
    elif not settings.divergence_weight:
        doubt = "without the divergence term, speeds read too low at the crests of the wave"
    resolved_mm_s = mrai.resolved_speed_mm_s(acquisition)
    return PulseFit(
        mask=mask,
        velocity_mm_s=velocity_mm_s,
        first_frame=first_frame,
        resolved_speed_mm_s=resolved_mm_s,
        quantitative=not doubt,
        verdict=_verdict(doubt, resolved_mm_s),
        status=fit.status,
        history=fit.history,
    )


def _fit_regression(
    series: np.ndarray, acquisition: EpiAcquisition, settings: PulseSettings, mask: np.ndarray
) -> PulseFit:
    doubt = "local regression ignores slice times, and noise and vessel walls bias it"
    resolved_mm_s = _voxel_per_frame_mm_s(acquisition)
    return PulseFit(
        mask=mask,
        velocity_mm_s=regress_locally(series, acquisition, settings.high_pass) * mask[..., None],
        resolved_speed_mm_s=resolved_mm_s,
        quantitative=False,
        verdict=_verdict(doubt, resolved_mm_s),
        status=Status.CONVERGED,
        history=(),
    )


def _voxel_per_frame_mm_s(acquisition: EpiAcquisition) -> float:
    return float(np.min(acquisition.voxel_size_mm) / np.asarray(acquisition.frame_time_s))


def _voxels_per_frame(velocity_mm_s: np.ndarray, acquisition: EpiAcquisition) -> np.ndarray:
    per_frame_mm = velocity_mm_s * np.asarray(acquisition.frame_time_s)
    return np.linalg.norm(per_frame_mm / np.asarray(acquisition.voxel_size_mm), axis=-1)


def _verdict(doubt: str, resolved_mm_s: float) -> str:
    reach = f"With this sampling the method resolves speeds up to about {resolved_mm_s:.3g} mm/s"
    if doubt:
        return f"The map is only qualitative: {doubt}. {reach}; pulse waves need a pulse recording."
    return (
        f"The sampling supports the speeds shown. {reach}. This assumes that the signal is not an "
        "alias of a much faster wave, such as the pulse."
    )
