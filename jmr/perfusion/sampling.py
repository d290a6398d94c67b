"""When frames were measured, and what a curve does between them."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import interpolate

from jmr.errors import InputError

_LONGEST_BOLUS_FRAME_S = 3.0
_MOST_GAP_RATIO = 4.0
"""Of neighbouring intervals. Beyond it, a spline would swing across the longer one."""


@dataclass(frozen=True)
class ArterialInput:
    """An artery's concentration, at times that count as the series' frame times do."""

    times_s: Float[np.ndarray, " sample"]
    concentration: Float[np.ndarray, " sample"]

    def at(self, times_s: np.ndarray) -> np.ndarray:
        return resampled(self.concentration, self.times_s, times_s)


def frame_times_s(frame_time_s: float | np.ndarray, frames: int) -> Float[np.ndarray, " frame"]:
    """The time of each frame, from these times or from the time between frames."""
    given = np.asarray(frame_time_s, float)
    times_s = given if given.ndim else given * np.arange(frames)
    if (
        times_s.shape != (frames,)
        or not np.isfinite(times_s).all()
        or (np.diff(times_s) <= 0).any()
    ):
        raise InputError(
            f"The frame time must be positive, or {frames} times that rise from frame to frame."
        )
    return times_s


def time_stretch(times_s: Float[np.ndarray, " frame"]) -> float:
    """The factor on a bolus's usual times, for frames too far apart to follow one in the blood."""
    return max(float(np.diff(times_s).min()) / _LONGEST_BOLUS_FRAME_S, 1.0)


def peak_and_width_s(
    curve: Float[np.ndarray, " frame"], times_s: Float[np.ndarray, " frame"]
) -> tuple[float, float]:
    """Of a first pass. The width is judged from the rise, which no leak or recirculation alters."""
    peak = int(curve.argmax())
    rising = np.maximum.accumulate(curve[: peak + 1])
    quarter_s, three_quarters_s = np.interp(
        rising[0] + np.array([0.25, 0.75]) * np.ptp(rising), rising, times_s[: peak + 1]
    )
    gap_s = np.gradient(times_s)[peak]
    return float(times_s[peak]), float(max(4 * (three_quarters_s - quarter_s), 3 * gap_s))


def resampled(curves: np.ndarray, times_s: np.ndarray, new_times_s: np.ndarray) -> np.ndarray:
    """Curves (…, time) at other times, by a cubic. They stay level beyond their ends."""
    ratios = np.abs(np.diff(np.log(np.diff(times_s))))
    is_regular = (ratios <= np.log(_MOST_GAP_RATIO)).all()
    cubic = interpolate.CubicSpline if is_regular else interpolate.PchipInterpolator
    return cubic(times_s, curves, axis=-1)(np.clip(new_times_s, times_s[0], times_s[-1]))


def slices_by_time(offsets_s: Float[np.ndarray, " voxel"]) -> list[tuple[float, np.ndarray]]:
    """Each time within a frame, and the numbers of the voxels that were measured then."""
    return [(float(time_s), np.flatnonzero(offsets_s == time_s)) for time_s in np.unique(offsets_s)]


def at_common_times(
    curves: Float[np.ndarray, "voxel frame"],
    times_s: Float[np.ndarray, " frame"],
    offsets_s: Float[np.ndarray, " voxel"],
    new_times_s: Float[np.ndarray, " new"],
) -> Float[np.ndarray, "voxel new"]:
    """Curves that were each measured `offsets_s` after their frames' times."""
    if not offsets_s.any() and np.array_equal(times_s, new_times_s):
        return curves
    common = np.empty((len(curves), len(new_times_s)), curves.dtype)
    for offset_s, voxels in slices_by_time(offsets_s):
        common[voxels] = resampled(curves[voxels], times_s + offset_s, new_times_s)
    return common
