"""Multi-echo series, from one 4-D file or one file per echo."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError
from jmr.io.acquisition.sidecars import read_sidecar
from jmr.io.images.volumes import Image, data_on_grid, magnitude, read_image

_PLAUSIBLE_SPACING_MS = (0.5, 200.0)


@dataclass(frozen=True)
class EchoSeries:
    """Echoes in the order of their times, which are evenly spaced."""

    image: Image
    first_echo_ms: float
    spacing_ms: float


def read_echo_series(
    paths: Sequence[str | Path], spacing_ms: float | None = None, first_echo_ms: float | None = None
) -> EchoSeries:
    """Read and order the echoes. Given times win over the sidecars' `EchoTime`.

    Without `EchoTime`, the first echo comes after one spacing.
    """
    images = [magnitude(read_image(path)) for path in paths]
    name = str(paths[0]) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    grid = images[0].grid
    volumes = [data_on_grid(image, grid) for image in images]
    data = volumes[0] if len(images) == 1 else np.concatenate(volumes, axis=3)
    if data.shape[3] < 2:
        raise InputError(f"{name} holds one volume. Give a 4-D series, or one file per echo.")
    # With one file and a given spacing, the sidecar has nothing left to say.
    times_ms = None if len(images) == 1 and spacing_ms is not None else _echo_times_ms(images)
    if times_ms is not None and (np.diff(times_ms) < 0).any():
        data, times_ms = data[..., np.argsort(times_ms)], np.sort(times_ms)
    if times_ms is not None and (np.diff(times_ms) == 0).any():
        raise InputError(f"Two echoes of {name} have the same EchoTime. Give each echo once.")
    if spacing_ms is None:
        if times_ms is None:
            raise InputError(
                f"{name} has no EchoTime for each echo in a sidecar. "
                "Give the time between echoes in milliseconds with --echo-spacing."
            )
        spacing_ms = _even_spacing_ms(times_ms, name)
        first_echo_ms = first_echo_ms or float(times_ms[0])
    elif times_ms is None and len(images) > 1:
        _require_numeric_order(images)
    first_echo_ms = first_echo_ms or spacing_ms
    for what, time_ms in (("echo spacing", spacing_ms), ("first echo time", first_echo_ms)):
        if not _PLAUSIBLE_SPACING_MS[0] <= time_ms <= _PLAUSIBLE_SPACING_MS[1]:
            raise InputError(
                f"The {what} of {name} comes to {time_ms:g} ms, which suggests a wrong unit. "
                "EchoTime is in seconds; --echo-spacing and --first-echo are in milliseconds."
            )
    return EchoSeries(Image(images[0].path, data, grid), first_echo_ms, spacing_ms)


def _echo_times_ms(images: list[Image]) -> Float[np.ndarray, " echo"] | None:
    listed = [read_sidecar(image.path).numbers("EchoTime") for image in images]
    if all(times is None for times in listed):
        return None
    for image, times in zip(images, listed, strict=True):
        if (count := 0 if times is None else len(times)) != image.data.shape[3]:
            raise InputError(
                f"{image.path} holds {image.data.shape[3]} echoes, but its sidecar has {count} "
                "values of EchoTime. List one per echo, or give one 4-D file and --echo-spacing."
            )
    return 1000 * np.concatenate([times for times in listed if times is not None])


def _even_spacing_ms(times_ms: Float[np.ndarray, " echo"], name: str) -> float:
    gaps_ms = np.diff(times_ms)
    if np.ptp(gaps_ms) > 0.05 * gaps_ms.mean():
        raise InputError(
            f"The echoes of {name} are {gaps_ms.min():g} to {gaps_ms.max():g} ms apart, but a "
            "CPMG train is evenly spaced. Check for a missing echo or a wrong EchoTime."
        )
    return round(float(gaps_ms.mean()), 9)


def _require_numeric_order(images: list[Image]) -> None:
    """A shell lists echo-10 before echo-2, and without EchoTime nothing else would show it."""
    numbers = [[int(n) for n in re.findall(r"\d+", str(image.path))] for image in images]
    for image, number, previous in zip(images[1:], numbers[1:], numbers, strict=False):
        if number < previous:
            raise InputError(
                f"{image.path} is out of numeric order, and no sidecar gives its EchoTime. "
                "List the files from the first echo to the last, or add sidecars."
            )
