"""The paper's fit, and whether the sampling supports its speeds."""

import numpy as np

from jmr.numerics import Progress
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.mrai import inversion
from jmr.pulse.result import PulseFit
from jmr.pulse.sampling import (
    DOUBTFUL_SHARE,
    SPEED_MARGIN,
    sampling_check,
    voxels_per_frame,
)
from jmr.scan.checks import announced, convergence_checks
from jmr.settings.pulse import PulseSettings


def fit_mrai(
    series: np.ndarray,
    acquisition: EpiAcquisition,
    settings: PulseSettings,
    mask: np.ndarray,
    measured: np.ndarray,
    progress: Progress,
) -> PulseFit:
    fit = inversion.invert_advection(series, acquisition, settings, mask, measured, progress)
    velocity_mm_s, first_frame = fit.value
    # The method reads too low once it is out of its range, so its fastest voxels are the test.
    speeds = (
        voxels_per_frame(velocity_mm_s[mask], acquisition) / inversion.RESOLVED_VOXELS_PER_FRAME
    )
    too_fast = np.sum(speeds[speeds > SPEED_MARGIN] ** 2) > DOUBTFUL_SHARE * np.sum(speeds**2)
    unexplained, doubt = min(fit.history) / (fit.history[0] or 1), ""
    if not speeds.any():
        doubt = "nothing changes by more than the noise"
    elif unexplained > 0.25:
        doubt = f"advection leaves {unexplained:.0%} of the change over time unexplained"
    elif too_fast:
        doubt = "the wave crosses over a tenth of a voxel per frame, so speeds read too low"
    elif not settings.divergence_weight:
        doubt = "without the divergence term, speeds read too low at the crests of the wave"
    resolved_mm_s = inversion.resolved_speed_mm_s(acquisition)
    sampling = sampling_check(doubt, resolved_mm_s)
    return PulseFit(
        mask=mask,
        velocity_mm_s=velocity_mm_s,
        first_frame=first_frame,
        resolved_speed_mm_s=resolved_mm_s,
        quantitative=not doubt,
        verdict=sampling.message,
        checks=announced(
            sampling, *convergence_checks(fit, "Raise --max-iterations, unless --stop is never.")
        ),
        status=fit.status,
        history=fit.history,
    )
