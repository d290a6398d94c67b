"""What every pulse-wave fit asks of its input."""

from dataclasses import fields

import numpy as np
from jaxtyping import Bool

from jmr.errors import InputError, warn
from jmr.pulse.acquisition import EpiAcquisition
from jmr.scan.voxels import usable_voxels
from jmr.settings.base import option_name
from jmr.settings.pulse import PulseMethod, PulseSettings

_OWNERS = {"high_pass": "regression", "heart_rate_bpm": "gated", "speed_per": "gated"}


def checked_series(
    series: np.ndarray, acquisition: EpiAcquisition, mask: np.ndarray | None, fewest_frames: int
) -> tuple[np.ndarray, Bool[np.ndarray, "x y z"], Bool[np.ndarray, "x y z"]]:
    """The series with zeros where it is not finite, the usable mask, and the finite voxels."""
    mask = usable_voxels(series, mask, need_signal=False)
    if series.shape[3] < fewest_frames:
        raise InputError(
            f"This method needs at least {fewest_frames} frames, and has {series.shape[3]}. "
            "Give it more, or choose another."
        )
    slices, times_s = series.shape[acquisition.slice_axis], np.asarray(acquisition.slice_times_s)
    if times_s.shape != (slices,):
        raise InputError(
            f"The series has {slices} slices, but there are {times_s.size} slice times. "
            "Check the slice axis."
        )
    if not (times_s.min() >= 0 and times_s.max() < np.asarray(acquisition.frame_time_s)):
        raise InputError("The slice times must lie within the frame time. Give both in seconds.")
    if acquisition.frame_starts_s is not None:
        starts_s = np.asarray(acquisition.frame_starts_s)
        if starts_s.shape != series.shape[3:] or not np.all(np.diff(starts_s) > times_s.max()):
            raise InputError(
                "Each frame needs a start, after the last slice of the frame before it."
            )
    if series.dtype.kind != "f":
        series = series.astype(np.float32)
    measured = np.asarray(np.isfinite(series).all(axis=-1))
    if not measured.all():
        series = np.where(measured[..., None], series, 0)
    if not np.ptp(series, axis=-1)[mask].any():
        raise InputError("The series does not change over time within the mask. Check both.")
    return series, mask, measured


def checked_labels(labels: np.ndarray, mask: np.ndarray) -> np.ndarray:
    if labels.shape != mask.shape:
        raise InputError(f"The labels have shape {labels.shape}, but the series {mask.shape}.")
    whole = np.rint(np.nan_to_num(labels))
    if not np.allclose(labels, whole, rtol=0, atol=1e-3) or whole.min() < 0:
        raise InputError(
            "The labels are not all whole numbers from 0. "
            "If they were resampled, do that again by nearest neighbour."
        )
    if not whole[mask].any():
        raise InputError("No label lies within the mask. Number the segments from 1.")
    return whole.astype(np.int64) * mask


def named_method(settings: PulseSettings, has_gating_input: bool) -> PulseMethod | None:
    """A recording or labels name the gated method. None leaves the choice to the images."""
    if has_gating_input and settings.method not in (None, "gated"):
        raise InputError(
            f"--physio and --labels belong to the gated method, not to {settings.method}. "
            "Drop them, or --method."
        )
    return "gated" if has_gating_input else settings.method


def warn_of_idle_settings(settings: PulseSettings, method: PulseMethod) -> None:
    for field in fields(PulseSettings):
        owner = _OWNERS.get(field.name, "mrai")
        changed = field.name != "method" and getattr(settings, field.name) != field.default
        if changed and method != owner:
            warn(f"'{option_name(field.name)}' has no effect unless the method is {owner}.")
