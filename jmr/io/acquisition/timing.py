"""When each frame and each slice was acquired: from a flag, else the sidecar, else the header."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError, warn
from jmr.io.acquisition.sidecars import Sidecar, read_sidecar
from jmr.io.images.volumes import Image
from jmr.settings.pulse import SliceOrder, shots_in_turn

_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_LONGEST_REPETITION_TIME_S = 100.0
_USUAL_REPETITION_MS = (1000, 5000)
_SHORTEST_SLICE_S = 0.02
"""One echo-planar slice takes this long."""
_SHORTEST_VOLUME_S = 0.075
"""Of a 3-D sequence. MR encephalography, the fastest such scan in use, takes 0.1 s."""
_SHORTEST_TRACER_FRAME_S = 0.25
"""Scans of a tracer take 0.3 s or more for a frame, and up to 0.2 s between pulses."""


@dataclass(frozen=True)
class SliceTiming:
    """The voxel axis that counts slices, and each slice's time after the start of its frame."""

    axis: int
    times_s: Float[np.ndarray, " slice"]
    corrected: bool = False
    """Whether the slices were resampled to one time after the scan."""


def read_frame_time_s(
    image: Image, given_s: float | None = None, *, slow: bool = False, of_tracer: bool = False
) -> float:
    """The time between volumes. Unless the series may be `slow`, minutes are taken for a slip.

    A file's time is refused if it is so short that it must be that between pulses. The limit is
    higher in a scan `of_tracer`.
    """
    if given_s is not None:
        return given_s
    sidecar = read_sidecar(image.path)
    in_header_s, source = _header_frame_time_s(image), f"The header of {image.path}"
    time_s = sidecar.number("RepetitionTime")
    starts_s, listed_in = listed_starts_s(sidecar)
    if starts_s is not None and len(gaps_s := np.diff(starts_s)):
        time_s, source = float(gaps_s.mean()), listed_in
        if not np.allclose(gaps_s, time_s, rtol=0.01):
            raise InputError(
                f"{source} spaces the frames unevenly. "
                "Choose an even stretch with --frames, and give its frame time with --tr."
            )
    elif time_s is None:
        time_s = in_header_s
    else:
        source = f"RepetitionTime in {sidecar.path}"
    if time_s is None:
        raise InputError(
            f"{image.path} has no frame time: no RepetitionTime in a sidecar, and no time with "
            "a unit in the header. Give it in seconds with --tr."
        )
    require_plausible(time_s, source, slow)
    if starts_s is None and time_s < _shortest_frame_s(image, sidecar, of_tracer):
        raise InputError(
            f"{source} gives {time_s:g} s, which is too short for a frame. It may be the time "
            "between the sequence's pulses. Give the time between frames in seconds with --tr."
        )
    if in_header_s is not None and not np.isclose(in_header_s, time_s, rtol=0.01):
        warn(f"{source} is {time_s:g} s, but the header says {in_header_s:g} s. The sidecar won.")
    return time_s


def _shortest_frame_s(image: Image, sidecar: Sidecar, of_tracer: bool) -> float:
    sequence = sidecar.words("ScanningSequence")
    has_many_shots = "3D" in sidecar.words("MRAcquisitionType") or bool(
        sequence and "EP" not in sequence
    )
    if of_tracer:
        return _SHORTEST_TRACER_FRAME_S if has_many_shots else _SHORTEST_VOLUME_S
    if min(image.grid.shape) == 1:
        return _SHORTEST_SLICE_S
    if has_many_shots:
        return _SHORTEST_VOLUME_S
    # Slices with times of their own show that the frame holds them all.
    return 0.0 if states_slice_timing(image) else 2 * _SHORTEST_SLICE_S


def listed_starts_s(sidecar: Sidecar) -> tuple[Float[np.ndarray, " frame"] | None, str]:
    """The frames' times as BIDS lists them for MRI, or for PET and CT; and words for where."""
    key = "VolumeTiming" if sidecar.fields.get("VolumeTiming") is not None else "FrameTimesStart"
    return sidecar.numbers(key), f"{key} in {sidecar.path}"


def read_frame_starts_s(
    image: Image, given_s: float | None = None, *, slow: bool = False, of_tracer: bool = False
) -> Float[np.ndarray, " frame"]:
    """The start of each frame after that of the first, evenly spaced or not."""
    frames = image.data.shape[3]
    starts_s, source = (None, "") if given_s else listed_starts_s(read_sidecar(image.path))
    if starts_s is None or len(starts_s) < 2 or even_spacing_s(starts_s) is not None:
        return read_frame_time_s(image, given_s, slow=slow, of_tracer=of_tracer) * np.arange(frames)
    if len(starts_s) != frames:
        raise InputError(
            f"{source} has {len(starts_s)} values, but the scan has {frames} frames. Give one "
            "for each, or an even frame time with --tr."
        )
    if np.any(np.diff(starts_s) <= 0):
        raise InputError(f"{source} must rise from each frame to the next. Correct it.")
    require_plausible(float(np.median(np.diff(starts_s))), source, slow)
    return starts_s - starts_s[0]


def even_spacing_s(starts_s: Float[np.ndarray, " frame"]) -> float | None:
    """The time between frames, if none strays from an even grid by more than rounding."""
    spacing_s = float(np.diff(starts_s).mean())
    strays_s = starts_s - starts_s[0] - spacing_s * np.arange(len(starts_s))
    return spacing_s if np.abs(strays_s).max() <= 0.002 * spacing_s else None


def require_plausible(time_s: float, source: str, slow: bool) -> None:
    if slow and _USUAL_REPETITION_MS[0] <= time_s <= _USUAL_REPETITION_MS[1]:
        warn(
            f"{source} gives a frame time of {time_s:g} s, or {time_s / 60:.3g} minutes. If it "
            "is in milliseconds, give it in seconds with --tr."
        )
    if not 0 < time_s < (np.inf if slow else _LONGEST_REPETITION_TIME_S):
        raise InputError(
            f"{source} gives a frame time of {time_s:g} s, which is implausible; it may be in "
            "milliseconds. Give it in seconds with --tr."
        )


def _header_frame_time_s(image: Image) -> float | None:
    header: Any = image.grid.header
    if header is None or (unit := header.get_xyzt_units()[1]) not in _SECONDS:
        return None
    time_s = float(header["pixdim"][4]) * _SECONDS[unit]
    return time_s if time_s > 0 else None


def slice_times_s(
    order: SliceOrder, slices: int, frame_time_s: float, multiband: int = 1
) -> Float[np.ndarray, " slice"]:
    """Times of slices that are excited at even intervals, `multiband` at once."""
    if slices % multiband:
        raise InputError(
            f"{slices} slices do not divide into {multiband} bands. Check --multiband."
        )
    if order == "simultaneous":
        return np.zeros(slices)
    shots = shots_in_turn(order, slices // multiband)
    return np.tile(np.argsort(shots) * frame_time_s / len(shots), multiband)


def read_slice_timing(
    image: Image, frame_time_s: float, order: SliceOrder | None = None, multiband: int = 1
) -> SliceTiming:
    """Slice times in the order of the stored slices. A given `order` counts from index 0 too."""
    sidecar = read_sidecar(image.path)
    axis, listed_backwards = _slice_axis(image, sidecar)
    slices = image.grid.shape[axis]
    corrected = sidecar.fields.get("SliceTimingCorrected", False)
    if not isinstance(corrected, bool):
        raise InputError(
            f"SliceTimingCorrected in {sidecar.path} is {corrected!r}. "
            "Write true or false, without quotes."
        )
    if order is not None:
        if corrected:
            warn(f"{sidecar.path} says that slice timing was corrected, but --slice-order won.")
        duration_s = _acquisition_duration_s(sidecar, frame_time_s)
        return SliceTiming(axis, slice_times_s(order, slices, duration_s, multiband))
    if multiband != 1:
        raise InputError("--multiband describes a --slice-order. Give both, or neither.")
    if corrected:
        warn(f"{sidecar.path} says that slice timing was corrected, so all slices share one time.")
        return SliceTiming(axis, np.zeros(slices), corrected=True)
    times_s, source = sidecar.numbers("SliceTiming"), f"SliceTiming in {sidecar.path}"
    if times_s is None:
        times_s, source = _header_slice_times_s(image), f"The slice timing in {image.path}"
    elif listed_backwards:
        times_s = times_s[::-1]
    if times_s is None:
        raise InputError(
            f"{image.path} has no slice timing in a sidecar or in its header. "
            "Add SliceTiming to the sidecar, or give --slice-order."
        )
    if len(times_s) != slices:
        raise InputError(
            f"{source} has {len(times_s)} values, but axis {'ijk'[axis]} has {slices} slices. "
            "Correct it or SliceEncodingDirection, or give --slice-order."
        )
    # Slices fill most of their frame, so times that do so in milliseconds can mean nothing else.
    if frame_time_s / 4 < times_s.max() / 1000 < frame_time_s:
        warn(f"{source} is in milliseconds, not seconds, and was converted.")
        times_s = times_s / 1000
    if times_s.min() < 0 or times_s.max() >= frame_time_s:
        raise InputError(
            f"{source} runs from {times_s.min():g} to {times_s.max():g}, outside the frame time "
            f"of {frame_time_s:g} s. Write slice times in seconds, and check the frame time."
        )
    return SliceTiming(axis, times_s)


def states_slice_timing(image: Image) -> bool:
    in_sidecar = read_sidecar(image.path).fields.get("SliceTiming") is not None
    return in_sidecar or _header_slice_times_s(image) is not None


def _acquisition_duration_s(sidecar: Sidecar, frame_time_s: float) -> float:
    """The part of a frame that its slices take, which is all of it unless a pause follows them."""
    delay_s = sidecar.number("DelayTime")
    if delay_s is not None and not 0 <= delay_s < frame_time_s:
        raise InputError(
            f"DelayTime in {sidecar.path} is {delay_s:g}, outside the frame time of "
            f"{frame_time_s:g} s. Write it in seconds."
        )
    stated = {"DelayTime": frame_time_s - delay_s} if delay_s else {}
    for key in ("FrameAcquisitionDuration", "AcquisitionDuration"):
        duration_s = sidecar.number(key)
        if duration_s is None or (
            key == "AcquisitionDuration"
            and duration_s >= 2 * frame_time_s
            and "VolumeTiming" not in sidecar.fields
        ):
            continue  # converters also use this name for the length of the whole scan
        if not 0 < duration_s <= 1.001 * frame_time_s:
            raise InputError(
                f"{key} in {sidecar.path} is {duration_s:g}, outside the frame time of "
                f"{frame_time_s:g} s. Write it in seconds."
            )
        stated[key] = min(duration_s, frame_time_s)
    durations_s = list(stated.values()) or [frame_time_s]
    if np.ptp(durations_s) > 0.002 * frame_time_s:
        raise InputError(
            f"{' and '.join(stated)} in {sidecar.path} disagree on how long the slices take. "
            "Keep the one that is right."
        )
    return durations_s[0]


def _slice_axis(image: Image, sidecar: Sidecar) -> tuple[int, bool]:
    direction = sidecar.fields.get("SliceEncodingDirection")
    if direction is None:
        header = image.grid.header
        axis = None if header is None else header.get_dim_info()[2]
        return 2 if axis is None else axis, False
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        raise InputError(
            f"SliceEncodingDirection in {sidecar.path} is {direction!r}. "
            "Write i, j, k, i-, j- or k-."
        )
    return "ijk".index(direction[0]), direction.endswith("-")


def _header_slice_times_s(image: Image) -> np.ndarray | None:
    header: Any = image.grid.header
    if header is None or header.get_dim_info()[2] is None:
        return None
    unit = header.get_xyzt_units()[1]
    if unit not in _SECONDS or not (0 < header["slice_code"] <= 6 and header["slice_duration"] > 0):
        return None
    times = np.array(header.get_slice_times(), np.float64)  # padding slices become NaN
    return times * _SECONDS[unit] if np.isfinite(times).all() else None


def select_frames(frames: str | None, count: int, fewest: int) -> slice:
    """The frames `A:B` of a series: from A, counting from 0, up to but without B."""
    try:
        first, end = (part.strip() for part in (frames or ":").split(":"))
        start, stop = int(first or 0), int(end or count)
    except ValueError:
        raise InputError(f"--frames is {frames!r}. Write A:B, such as 0:10.") from None
    if not 0 <= start <= stop - fewest <= count - fewest:
        raise InputError(
            f"--frames {start}:{stop} must select at least {fewest} frames within 0:{count}."
        )
    return slice(start, stop)
