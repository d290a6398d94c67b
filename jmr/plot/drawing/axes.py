"""Scales with their ticks and names: the axes of a chart, and the key to a colour map."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jmr.plot.drawing import svg
from jmr.plot.drawing.colours import palette
from jmr.plot.drawing.svg import Box

KEY_PX = 110
"""The width of a colour key with its numbers and its name."""
_BAR_PX, _TICK_PX, _DIGIT_PX = 13, 5, 8.5
_MARGIN = 0.05  # of a range, so that no point lies on an axis
_MOST_STEPS = 7
_LEAST_RANGE = 1e-6  # of the values' size; anything less is rounding

Limits = tuple[float, float]
Ticks = Mapping[float, str]


def limits_around(series: Iterable[ArrayLike]) -> Limits:
    values = np.concatenate([np.empty(0), *(np.ravel(own) for own in series)])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    is_constant = high - low <= _LEAST_RANGE * abs(high)
    margin = _MARGIN * ((abs(high) or 1) if is_constant else high - low)
    return low - margin, high + margin


def round_ticks(limits: Limits, *, least_step: float = 0.0) -> Ticks:
    """At multiples of 1, 2 or 5 times a power of ten."""
    low, high = sorted(limits)
    if not 0 < high - low < math.inf:
        return {}
    rough = max((high - low) / _MOST_STEPS, least_step)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
    first, last = math.ceil(round(low / step, 6)), math.floor(round(high / step, 6))
    return {n * step: f"{n * step:.8g}".replace("-", "−") for n in range(first, last + 1)}


@dataclass(frozen=True)
class Axes:
    """A box in a drawing, and the values at its edges."""

    box: Box
    x_limits: Limits
    y_limits: Limits

    def place(self, x: ArrayLike, y: ArrayLike) -> Float[np.ndarray, "*point 2"]:
        (left, right), (bottom, top), box = self.x_limits, self.y_limits, self.box
        across = box.x + box.width * (np.asarray(x, float) - left) / (right - left)
        down = box.y + box.height * (top - np.asarray(y, float)) / (top - bottom)
        return np.stack(np.broadcast_arrays(across, down), axis=-1)

    def scales(
        self, x_label: str, y_label: str, x_ticks: Ticks | None = None, y_ticks: Ticks | None = None
    ) -> list[str]:
        """The two axes, by default with round ticks."""
        x_ticks = round_ticks(self.x_limits) if x_ticks is None else x_ticks
        y_ticks = round_ticks(self.y_limits) if y_ticks is None else y_ticks
        left, top, width, height = self.box
        bottom = top + height
        corner = np.array([[[left, top], [left, bottom], [left + width, bottom]]])
        below = self.place(list(x_ticks), self.y_limits[0])
        beside = self.place(self.x_limits[0], list(y_ticks))
        return [
            svg.lines(corner, "black"),
            *_marks(below, x_ticks, (0, 1), "middle"),
            *_marks(beside, y_ticks, (-1, 0), "end"),
            svg.text(left + width / 2, bottom + _TICK_PX + 1.8 * svg.LINE_PX, x_label),
            svg.upward_text(
                max(left - _reach_px(y_ticks), svg.LINE_PX / 2), top + height / 2, y_label
            ),
        ]


def colour_key(
    x: float, y: float, height_px: float, colours: str, limits: Limits, label: str
) -> list[str]:
    bar, ticks = Box(x, y, _BAR_PX, height_px), round_ticks(limits)
    places = Axes(bar, (0, 1), limits).place(1, list(ticks))
    label_px = min(_BAR_PX + _reach_px(ticks), KEY_PX - svg.LINE_PX)
    return [
        svg.image(palette(colours)[None], bar),
        svg.rectangle(bar, fill="none", stroke="black"),
        *_marks(places, ticks, (1, 0), "start"),
        svg.upward_text(x + label_px, y + height_px / 2, label, longest_px=height_px),
    ]


def _marks(places: np.ndarray, ticks: Ticks, outward: tuple[int, int], anchor: str) -> list[str]:
    ends = places + _TICK_PX * np.array(outward)
    beyond = ends + np.array(outward) * (_DIGIT_PX / 2, svg.LINE_PX / 2 + 2)
    numbers = zip(beyond, ticks.values(), strict=True)
    return [
        svg.lines(np.stack([places, ends], axis=1), "black"),
        *(svg.text(x, y, number, anchor) for (x, y), number in numbers),
    ]


def _reach_px(ticks: Ticks) -> float:
    """From an upright axis to its name."""
    return _TICK_PX + _DIGIT_PX * max(map(len, ticks.values()), default=0) + svg.LINE_PX
