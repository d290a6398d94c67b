"""The areas under the gradients of one block."""

from typing import Any

import numpy as np
from jaxtyping import Float

Corners = tuple[Float[np.ndarray, " corner"], Float[np.ndarray, " corner"]]
"""Times in seconds from the start of the block, and the amplitudes in Hz/m, linear in between."""


class Gradients:
    def __init__(self, block: Any, rotation: Float[np.ndarray, "3 3"], raster_s: float) -> None:
        events = enumerate((block.gx, block.gy, block.gz))
        self._played = [
            (rotation[:, axis], _corners(event, raster_s))
            for axis, event in events
            if event is not None
        ]

    def areas(self, times_s: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time 3"]:
        """From the start of the block, in turns per metre."""
        areas = np.zeros((len(times_s), 3))
        for direction, corners in self._played:
            areas += np.outer(_integral(corners, times_s), direction)
        return areas

    @property
    def travel_per_m(self) -> float:
        """The area under the magnitudes, in which opposite lobes do not cancel."""
        end = np.array([np.inf])
        return sum(_integral((at_s, abs(own)), end)[0] for _, (at_s, own) in self._played)


def _corners(event: Any, raster_s: float) -> Corners:
    if event.type == "trap":
        times_s = np.cumsum([event.delay, event.rise_time, event.flat_time, event.fall_time])
        return times_s, np.array([0, event.amplitude, event.amplitude, 0])
    if event.time_id > 0:
        return event.delay + event.tt, event.waveform
    # The scanner holds each sample for one step of its raster, and skips any between them.
    held = event.waveform if event.time_id == 0 else event.waveform[::2]
    edges_s = event.delay + raster_s * np.arange(len(held) + 1)
    return np.repeat(edges_s, 2)[1:-1], np.repeat(held, 2)


def _integral(corners: Corners, times_s: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
    at_s, amplitudes = corners
    spans_s = np.diff(at_s)
    at_corners = np.append(0, np.cumsum(spans_s * (amplitudes[1:] + amplitudes[:-1]) / 2))
    times_s = np.clip(times_s, at_s[0], at_s[-1])
    before = np.searchsorted(at_s, times_s, side="right") - 1
    mean_since = (amplitudes[before] + np.interp(times_s, at_s, amplitudes)) / 2
    return at_corners[before] + (times_s - at_s[before]) * mean_since
