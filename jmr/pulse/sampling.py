"""Whether frames that come at a given rate can follow a wave."""

import numpy as np

from jmr.pulse.acquisition import EpiAcquisition
from jmr.scan.checks import Check

SPEED_MARGIN = 1.3
"""By this factor a speed may exceed what a method resolves, since estimates scatter."""
DOUBTFUL_SHARE = 0.2
"""Of the vessels. A fault in fewer is no reason to doubt the whole map."""


def voxel_per_frame_mm_s(acquisition: EpiAcquisition) -> float:
    return float(np.min(acquisition.voxel_size_mm) / np.asarray(acquisition.frame_time_s))


def voxels_per_frame(velocity_mm_s: np.ndarray, acquisition: EpiAcquisition) -> np.ndarray:
    per_frame_mm = velocity_mm_s * np.asarray(acquisition.frame_time_s)
    return np.linalg.norm(per_frame_mm / np.asarray(acquisition.voxel_size_mm), axis=-1)


def sampling_check(doubt: str, resolved_mm_s: float) -> Check:
    """It fails if there is a `doubt`. Its value is the highest speed that the method resolves."""
    reach = f"With this sampling the method resolves speeds up to about {resolved_mm_s:.3g} mm/s"
    if doubt:
        message = (
            f"The map is only qualitative: {doubt}. {reach}; pulse waves need the gated method, "
            "with a recording or a run that shows the heartbeat."
        )
    else:
        message = (
            f"The sampling supports the speeds shown. {reach}. This assumes that the signal is "
            "not an alias of a much faster wave, such as the pulse."
        )
    return Check("sampling", not doubt, resolved_mm_s, message)
