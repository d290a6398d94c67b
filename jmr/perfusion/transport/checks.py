"""Whether the fields explain the series, and whether the scheme could carry them."""

import numpy as np
from jaxtyping import Float

from jmr.scan.checks import Check

_LEAST_GAIN = 0.02  # where nothing moves, the freedom of two more fields gains up to 0.005


def prediction_check(
    measured: Float[np.ndarray, "frame voxel"], predicted: Float[np.ndarray, "frame voxel"]
) -> Check:
    """The series as predicted from its first frame, against a model in which nothing moves.

    In that model the first frame only fades or brightens as a whole, by whatever fits best.
    """
    first, later = measured[0].astype(np.float64), measured[1:]
    unmoved = np.outer(later @ first / (first @ first + 1e-30), first)
    ours, theirs = (float(np.linalg.norm(guess - later)) for guess in (predicted[1:], unmoved))
    ratio = ours / (theirs + 1e-30)
    return Check.of(
        "prediction",
        ratio < 1,
        ratio,
        f"The fields predict the series with {ratio:.2f} times the error of a model in which "
        "nothing moves.",
        "Tracer probably arrives or leaves within the mask, so the fields describe that and no "
        "flow. For a bolus, use the conventional maps.",
    )


def transport_check(gain: float) -> Check:
    return Check.of(
        "transport",
        gain >= _LEAST_GAIN,
        gain,
        f"Transport lowers the squared error in the held-out frames by {max(gain, 0):.1%}.",
        "Tracer that only arrives and is cleared in each voxel explains the series as well, so the "
        "velocity and the diffusivity mean little. For a bolus, use the maps CBF, CBV, MTT and "
        "Tmax, which --method bolus makes alone.",
    )


def speed_check(needed_steps: float, affordable_steps: int) -> Check:
    return Check.of(
        "speed_range",
        needed_steps <= affordable_steps,
        needed_steps,
        f"The fastest voxel needs {needed_steps:.1f} time steps per frame, of {affordable_steps} "
        "that the fit allows.",
        "The tracer moves several voxels per frame there, so the fields may read low. They need "
        "more frequent frames, or larger voxels.",
    )
