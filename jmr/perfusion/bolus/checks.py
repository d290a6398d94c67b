"""Whether the head kept still, the scan saw the whole bolus, and the input is an artery's."""

import numpy as np
from jaxtyping import Float

from jmr.perfusion.preparation import Tracer
from jmr.perfusion.sampling import peak_and_width_s
from jmr.scan.checks import Check
from jmr.scan.motion import largest_displacement_mm

_MOST_BLOOD_ML_100ML = 25.0  # a brain has 4, and partial volume in the artery can triple that
_MOST_LEAD_S = 1.0  # an artery far along its tree fills a little later than some tissue
_MOST_MOTION_MM = 1.0  # but between a sixth and a half of a voxel
_FAINT = 0.35  # of the bolus's peak; more tracer changes the image as much as motion does
_SETTLED = 0.1  # of the peak, above the level that the tracer settles at
_LEAST_WIDTHS_AFTER_PEAK = 1.5  # late tissue peaks about a width later, and must be seen to fall
_MOST_LEFT_OUT = 0.2  # of the frames
_LONGEST_HOLE_S = 3.5  # an artery's whole rise fits into a longer one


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
        "At the edges of tissues and vessels that looks like tracer or a leak. Use --motion "
        "correct.",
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


def length_check(tracer: Tracer, times_s: Float[np.ndarray, " frame"]) -> Check:
    peak_s, width_s = _first_pass_s(tracer, times_s)
    after_s, needed_s = times_s[-1] - peak_s, _LEAST_WIDTHS_AFTER_PEAK * width_s
    return Check.of(
        "scan_length",
        after_s >= needed_s,
        after_s,
        f"The scan ends {after_s:.0f} s after the bolus peaks in the tissue.",
        f"It needs about {needed_s:.0f} s to pass through late tissue, so the curves are "
        "truncated: CBV and MTT are unreliable, and a lesion may look smaller or be missed. Use "
        "more frames if there are any.",
    )


def gap_check(
    tracer: Tracer, times_s: Float[np.ndarray, " frame"], numbers: np.ndarray, left_out: int
) -> Check:
    """`numbers` are those of the frames that are left."""
    peak_s, width_s = _first_pass_s(tracer, times_s)
    in_pass = (times_s[1:] > peak_s - width_s) & (times_s[:-1] < peak_s + width_s / 2)
    missing_s = np.diff(times_s) * (1 - 1 / np.diff(numbers))
    share = left_out / (left_out + len(numbers))
    return Check.of(
        "frames_left_out",
        share <= _MOST_LEFT_OUT and not (missing_s[in_pass] > _LONGEST_HOLE_S).any(),
        left_out,
        f"{left_out} of {left_out + len(numbers)} frames {'was' if left_out == 1 else 'were'} "
        "left out.",
        "That leaves too few, in all or while the bolus passes, to follow it.",
    )


def _first_pass_s(tracer: Tracer, times_s: np.ndarray) -> tuple[float, float]:
    return peak_and_width_s(tracer.concentration.sum(axis=(0, 1, 2), dtype=np.float64), times_s)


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
