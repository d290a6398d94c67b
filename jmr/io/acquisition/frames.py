"""A series in time, from one 4-D file or from one file per frame."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError, warn
from jmr.io.acquisition.series import joined_series, read_series, refuse_phase_image
from jmr.io.acquisition.sidecars import Sidecar, read_sidecar
from jmr.io.acquisition.timing import listed_starts_s, read_frame_starts_s, require_plausible
from jmr.io.images.volumes import Image, magnitude, read_image

_DAY_S = 86_400.0
_WHOLE, _DECIMAL = re.compile(r"\d+"), re.compile(r"\d+(?:\.\d+)?")


@dataclass(frozen=True)
class FrameSeries:
    """Frames in the order of their times, which count from the first."""

    image: Image
    times_s: Float[np.ndarray, " frame"]
    first_s: float = 0.0
    """The first frame's time as the sidecar lists it."""


def read_frame_series(
    paths: Sequence[str | Path],
    frame_time_s: float | None = None,
    *,
    slow: bool = False,
    variable: str | None = None,
) -> FrameSeries:
    """Read and order the frames. A given frame time wins over the sidecars' times.

    Several files are ordered by those times, else by the numbers in their names, else as given.
    Frames may lie minutes apart if the series is `slow`.
    """
    if len(paths) == 1:
        image = read_series(paths[0], variable=variable)
        listed_s = None if frame_time_s else listed_starts_s(read_sidecar(image.path))[0]
        times_s = read_frame_starts_s(image, frame_time_s, slow=slow, of_tracer=True)
        return FrameSeries(image, times_s, 0.0 if listed_s is None else float(listed_s[0]))

    files = [Path(path) for path in paths]
    if len({path.resolve() for path in files}) < len(files):
        raise InputError("A file is named twice among the frames. Name each once.")
    images = {path: _read_frame(path, variable) for path in files}
    sidecars = [read_sidecar(path) for path in files]
    for path, sidecar in zip(files, sidecars, strict=True):
        refuse_phase_image(images[path], sidecar)
    stamps_s = _time_stamps_s(files, sidecars)
    order = _order_by_name(files) if stamps_s is None else np.argsort(stamps_s)
    image = joined_series([images[files[n]] for n in order])
    if stamps_s is not None and frame_time_s is None:
        times_s = np.sort(stamps_s)
        require_plausible(
            float(np.median(np.diff(times_s))),
            f"The sidecars of {image.path} and the other frames",
            slow,
        )
        return FrameSeries(image, times_s - times_s[0], float(times_s[0]))
    if frame_time_s is None and not _times_whole_volumes(sidecars[0], len(files)):
        raise InputError(
            f"{image.path} and the other frames have no times of their own. Give the time between "
            "them with --tr, or AcquisitionTime or FrameTimesStart in each one's sidecar."
        )
    return FrameSeries(image, read_frame_starts_s(image, frame_time_s, slow=slow, of_tracer=True))


def _read_frame(path: Path, variable: str | None) -> Image:
    image = magnitude(read_image(path, variable=variable))
    if image.data.shape[3] != 1:
        raise InputError(
            f"{path} holds {image.data.shape[3]} volumes. Give one 4-D series, or one file for "
            "each frame."
        )
    return image


def _times_whole_volumes(sidecar: Sidecar, frames: int) -> bool:
    """A 3-D scan's RepetitionTime is that between its pulses, and no time between frames."""
    listed_s = listed_starts_s(sidecar)[0]
    if listed_s is not None and len(listed_s) == frames:
        return True
    return "EP" in sidecar.words("ScanningSequence") and "3D" not in sidecar.words(
        "MRAcquisitionType"
    )


def _time_stamps_s(files: list[Path], sidecars: list[Sidecar]) -> np.ndarray | None:
    """By the first field that the sidecars give different values. Some copy the series' start."""
    for key in ("FrameTimesStart", "AcquisitionDateTime", "AcquisitionTime"):
        stamps = [_stamp_s(sidecar, key) for sidecar in sidecars]
        if len({stamp for stamp in stamps if stamp is not None}) < 2:
            continue
        if None in stamps:
            raise InputError(
                f"{files[stamps.index(None)]} has no {key}, as other frames do. Add it."
            )
        if len(set(stamps)) < len(stamps):
            twin = next(
                path for path, own in zip(files, stamps, strict=True) if stamps.count(own) > 1
            )
            raise InputError(f"{twin} has the {key} of another file. Give one file for each frame.")
        stamps_s = np.array(stamps, float)
        return _across_midnight(stamps_s) if key == "AcquisitionTime" else stamps_s
    return None


def _stamp_s(sidecar: Sidecar, key: str) -> float | None:
    if key == "FrameTimesStart":
        values = sidecar.numbers(key)
        return None if values is None else float(values[0])
    return sidecar.time_stamp_s(key)


def _across_midnight(clock_s: np.ndarray) -> np.ndarray:
    """The series starts after the longest stretch of the day without a frame."""
    ordered_s = np.sort(clock_s)
    first = int(np.diff(ordered_s, prepend=ordered_s[-1] - _DAY_S).argmax())
    if first:
        warn("The frames' AcquisitionTime was taken to run past midnight, within one day.")
    return (clock_s - ordered_s[first]) % _DAY_S


def _order_by_name(files: list[Path]) -> list[int]:
    """A shell puts frame10 before frame2. Names that differ in more than numbers stay as given."""
    names, given = [str(path) for path in files], list(range(len(files)))
    orders = [
        sorted(given, key=lambda n, number=number: [float(x) for x in number.findall(names[n])])
        for number in (_WHOLE, _DECIMAL)
    ]
    if len({_WHOLE.sub("", name) for name in names}) == 1 and orders[0] == orders[1]:
        if orders[0] != given and names != sorted(names):
            warn("The frames were put in the order of the numbers in their names.")
        return orders[0]
    warn(f"The frames were taken in the order given, from {files[0].name} to {files[-1].name}.")
    return given
