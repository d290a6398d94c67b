"""When the echoes of a train came: from the flags, and from the sidecars."""

import re
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jmr.errors import InputError, warn
from jmr.io.acquisition.sidecars import Sidecar
from jmr.io.images.volumes import Image

_PLAUSIBLE_SPACING_MS = (0.5, 200.0)
_SAME_SPACING = 0.05
"""Spacings that differ by less than this share are one."""
_ROUNDING_MS = 0.6
"""Times rounded to whole milliseconds lie this near to their even train."""


@dataclass(frozen=True)
class EchoTiming:
    first_echo_ms: float
    spacing_ms: float
    order: Int[np.ndarray, " echo"] | None
    """Of the volumes by their times, unless they are stored in it."""


def echo_timing(
    images: list[Image],
    sidecars: list[Sidecar],
    name: str,
    spacing_ms: float | None,
    first_echo_ms: float | None,
) -> EchoTiming:
    """A given spacing wins, but the sidecars still order the echoes and show a missing one."""
    times_ms, order = _listed_times_ms(images, sidecars, spacing_ms is not None), None
    if times_ms is not None:
        if (np.diff(times_ms) < 0).any():
            order = np.argsort(times_ms)
        listed_first_ms, listed_spacing_ms = _even_train_ms(np.sort(times_ms), name)
        spacing_ms = spacing_ms or listed_spacing_ms
        if abs(listed_spacing_ms / spacing_ms - 1) <= _SAME_SPACING:
            late = abs(listed_first_ms - listed_spacing_ms) > 1e-6
            first_echo_ms = first_echo_ms or (listed_first_ms if late else None)
        else:
            warn(f"{name} lists echoes {listed_spacing_ms:g} ms apart, but --echo-spacing won.")
    elif spacing_ms is None:
        raise InputError(
            f"{name} has no EchoTime for each echo in a sidecar. "
            "Give the time between echoes in milliseconds with --echo-spacing."
        )
    else:
        _require_numeric_order(images)
    first_echo_ms = first_echo_ms or spacing_ms
    for what, time_ms in (("echo spacing", spacing_ms), ("first echo time", first_echo_ms)):
        if not _PLAUSIBLE_SPACING_MS[0] <= time_ms <= _PLAUSIBLE_SPACING_MS[1]:
            raise InputError(
                f"The {what} of {name} comes to {time_ms:g} ms, which suggests a wrong unit. "
                "EchoTime is in seconds; --echo-spacing and --first-echo are in milliseconds."
            )
    return EchoTiming(first_echo_ms, spacing_ms, order)


def _listed_times_ms(
    images: list[Image], sidecars: list[Sidecar], spacing_is_given: bool
) -> Float[np.ndarray, " echo"] | None:
    """None if the sidecars do not tell the echoes apart, and something else does."""
    alone_with_a_flag = spacing_is_given and len(images) == 1
    try:
        listed = [sidecar.numbers("EchoTime") for sidecar in sidecars]
    except InputError:
        if alone_with_a_flag:
            return None
        raise
    if all(times is None for times in listed):
        return None
    for image, times in zip(images, listed, strict=True):
        if (count := 0 if times is None else len(times)) != image.data.shape[3]:
            if alone_with_a_flag:
                return None
            raise InputError(
                f"{image.path} holds {image.data.shape[3]} echoes, but its sidecar has {count} "
                "values of EchoTime. List one per echo, or give one 4-D file and --echo-spacing."
            )
    times_ms = 1000 * np.concatenate([times for times in listed if times is not None])
    return None if spacing_is_given and not np.ptp(times_ms) else times_ms


def _even_train_ms(times_ms: Float[np.ndarray, " echo"], name: str) -> tuple[float, float]:
    """The first echo's time and the spacing, of rising times."""
    gaps_ms = np.diff(times_ms)
    if not gaps_ms.all():
        raise InputError(
            f"Two echoes of {name} have the same EchoTime. Give each echo once or, if all list the "
            "same time, give --echo-spacing."
        )
    if np.ptp(gaps_ms) <= _SAME_SPACING * gaps_ms.mean():
        return round(float(times_ms[0]), 9), round(float(gaps_ms.mean()), 9)
    counts = np.arange(1, len(times_ms) + 1)
    rounded = np.allclose(times_ms, times_ms.round()) and np.ptp(gaps_ms) < gaps_ms.min()
    on_time_ms = float(times_ms @ counts / (counts @ counts))
    for slope, offset in ((on_time_ms, 0.0), np.polyfit(counts, times_ms, 1)):
        if rounded and np.abs(offset + slope * counts - times_ms).max() <= _ROUNDING_MS:
            return float(offset + slope), float(slope)
    raise InputError(
        f"The echoes of {name} are {gaps_ms.min():g} to {gaps_ms.max():g} ms apart, but a "
        "CPMG train is evenly spaced. Check for a missing echo or a wrong EchoTime."
    )


def _require_numeric_order(images: list[Image]) -> None:
    """A shell lists echo-10 before echo-2, and without EchoTime nothing else would show it."""
    numbers = [[int(n) for n in re.findall(r"\d+", str(image.path))] for image in images]
    steps = []
    for image, number, previous in zip(images[1:], numbers[1:], numbers, strict=False):
        if number < previous:
            raise InputError(
                f"{image.path} is out of numeric order, and no sidecar gives its EchoTime. "
                "List the files from the first echo to the last, or add sidecars."
            )
        steps.append(next((a - b for a, b in zip(number, previous, strict=False) if a != b), 1))
    if steps and np.median(steps) == 1 < max(steps):
        raise InputError(
            f"A number is skipped before {images[1 + int(np.argmax(steps))].path}, and no sidecar "
            "gives its EchoTime. Check for a missing echo."
        )
