"""Whether the head kept still, and whether the input is an artery's."""

import numpy as np
from jaxtyping import Float

from jmr.perfusion.preparation import Tracer
from jmr.scan.checks import Check
from jmr.scan.motion import largest_displacement_mm

_MOST_BLOOD_ML_100ML = 25.0  # a brain has 4, and partial volume in the artery can triple that
_MOST_LEAD_S = 1.0  # an artery far along its tree fills a little later than some tissue
_MOST_MOTION_MM = 1.0  # but between a sixth and a half of a voxel
_FAINT = 0.35  # of the bolus's peak; more tracer changes the image as much as motion does
_SETTLED = 0.1  # of the peak, above the level that the tracer settles at


def motion_check(
    series: Float[np.ndarray, "x y z frame"], tracer: Tracer, size_mm: np.ndarray
) -> Check:
    """In the raw frames before and after the first pass."""
    calm = series[..., _calm_frames(tracer)]
    moved_mm = 0.0
    if calm.shape[3] > 1:
        moved_mm = largest_displacement_mm(np.nan_to_num(calm, posinf=0, neginf=0), size_mm)
    return Check.of(
        "motion",
        moved_mm <= np.clip(_MOST_MOTION_MM, size_mm.min() / 6, size_mm.min() / 2),
        moved_mm,
        f"The head moved by up to about {moved_mm:.2g} mm.",
        "At the edges of tissues and vessels that looks like tracer or a leak. Realign the frames "
        "first.",
    )


def _calm_frames(tracer: Tracer) -> np.ndarray:
    curves = tracer.concentration[tracer.mask]
    # The high quantile waits for a lesion to clear. Motion keeps it up, but not the median.
    typical, high = np.quantile(curves[:: len(curves) // 5000 + 1], [0.5, 0.97], axis=0)
    frames, peak = np.arange(len(high)), int(typical.argmax())
    before = (frames >= tracer.dummy_frames) & (frames < (tracer.arrival or 0))
    settled = (frames > peak) & (high <= high[peak:].min() + _SETTLED * high.max())
    after = np.logical_or.accumulate(settled) & (typical <= _FAINT * typical[peak])
    return np.flatnonzero(before | after)


def volume_check(cbv_ml_100ml: np.ndarray) -> Check:
    typical = float(np.median(cbv_ml_100ml))
    return Check.of(
        "blood_volume",
        typical <= _MOST_BLOOD_ML_100ML,
        typical,
        f"The median blood volume is {typical:.3g} ml/100 ml.",
        "No tissue holds so much, so the input is probably no artery, or the tracer does not stay "
        "in the blood. Give an artery with --aif, or disregard CBF, CBV and MTT.",
    )


def input_check(delay_s: np.ndarray) -> Check:
    typical_s = float(np.median(delay_s))
    return Check.of(
        "arterial_input",
        typical_s >= -_MOST_LEAD_S,
        typical_s,
        f"The typical voxel fills {abs(typical_s):.1f} s {'after' if typical_s >= 0 else 'before'} "
        "the arterial input.",
        "So the input is probably a vein, and MTT and Tmax read low. Give an artery with --aif.",
    )
