"""The centred fit: find the vessels, then the velocity in each."""

import numpy as np

from jmr.numerics import Convergence, Progress, Status
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.centred.slowness import centred_velocities
from jmr.pulse.centred.vessels import find_vessels
from jmr.pulse.fluctuation import noise_map, radians_per_frame
from jmr.pulse.result import PulseFit
from jmr.pulse.sampling import (
    DOUBTFUL_SHARE,
    SPEED_MARGIN,
    sampling_check,
    voxel_per_frame_mm_s,
    voxels_per_frame,
)
from jmr.scan.checks import announced, convergence_checks

_MOST_RADIANS_PER_FRAME = 1.5
_MOST_UNEXPLAINED = 0.6
_USABLE_PRECISION = 0.1
"""Pooling has done its job once the median voxel's slowness is known to within this share."""
_IF_IMPRECISE = (
    "However far the equations were pooled, the slowness stayed imprecise. The series is probably "
    "too noisy, or holds no slow wave."
)


def fit_centred(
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
        too_fast = voxels_per_frame(found.velocity_mm_s, acquisition) > SPEED_MARGIN
        unexplained = np.mean(found.unexplained > _MOST_UNEXPLAINED)
        if radians_per_frame(series[inside], noise[inside]) > _MOST_RADIANS_PER_FRAME:
            doubt = "the signal changes faster than the frames can follow"
        elif unexplained > DOUBTFUL_SHARE:
            doubt = f"a travelling wave explains little in {unexplained:.0%} of the vessels"
        elif too_fast.mean() > DOUBTFUL_SHARE:
            doubt = (
                f"the wave crosses over a voxel per frame in {too_fast.mean():.0%} of the vessels"
            )
        else:
            doubt = ""
    resolved_mm_s = voxel_per_frame_mm_s(acquisition)
    precise = not history or history[-1] <= _USABLE_PRECISION
    course = Convergence(
        status=Status.CONVERGED if precise else Status.ITERATION_LIMIT, history=history
    )
    sampling = sampling_check(doubt, resolved_mm_s)
    return PulseFit(
        mask=inside,
        velocity_mm_s=velocity_mm_s,
        resolved_speed_mm_s=resolved_mm_s,
        quantitative=not doubt,
        verdict=sampling.message,
        checks=announced(sampling, *convergence_checks(course, _IF_IMPRECISE)),
        status=course.status,
        history=history,
    )
