"""The charts of a report."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from jmr.plot.drawing import svg
from jmr.plot.drawing.axes import Axes, Ticks, limits_around, round_ticks
from jmr.plot.drawing.svg import Box, Drawing

MOST_MARKED = 40  # points of a curve; more dots would hide it
_COLOURS = ("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#7f7f7f")
_BOX = Box(100, 14, 570, 292)
_HEIGHT_PX = 362
_LEGEND_PX = 340
_SQUARE, _SQUARE_STEP_PX = Box(80, 30, 317, 317), 430
_SHOWN_QUANTILES = (0.002, 0.998)  # a few outliers must not squeeze the rest
_WIDE_RANGE = 30  # the ratio of values beyond which only their logarithms can be read

Curve = tuple[Sequence[float] | np.ndarray, Sequence[float] | np.ndarray]


def curves_drawing(
    curves: Mapping[str, Curve], x_label: str, y_label: str, *, from_zero: bool = False
) -> Drawing:
    """Named curves of x and y on one pair of axes."""
    axes = _axes_around([*curves.values(), *[([], [0])] * from_zero])
    return _chart(axes, _curves(axes, curves), x_label, y_label, names=list(curves))


def fits_drawing(
    curves: Mapping[str, tuple[np.ndarray, np.ndarray, np.ndarray]], x_label: str, y_label: str
) -> Drawing:
    """For each name: x, the measured values as dots, and the fitted ones as a line."""
    axes, marks = _axes_around([(x, y) for x, *both in curves.values() for y in both]), []
    for (x, measured, fitted), colour in zip(curves.values(), itertools.cycle(_COLOURS)):
        marks.append(svg.lines(axes.place(x, fitted)[None], colour, stroke_width=1.5))
        marks.append(svg.dots(axes.place(x, measured), colour, 4.5))
    return _chart(axes, marks, x_label, y_label, names=list(curves))


def convergence_curve(history: Sequence[float], quantity: str) -> tuple[Curve, str]:
    """What a solver watched, per iteration, and its name: as powers of ten, if it spans many."""
    values = np.asarray(history)
    positive = values[values > 0]
    if values.min() >= 0 and positive.size and positive.max() > _WIDE_RANGE * positive.min():
        values, quantity = np.log10(np.maximum(values, positive.min())), f"log₁₀ {quantity}"
    return (np.arange(1, len(values) + 1), values), quantity


def convergence_drawing(history: Sequence[float], quantity: str) -> Drawing:
    curve, label = convergence_curve(history, quantity)
    axes = _axes_around([curve])
    whole = round_ticks(axes.x_limits, least_step=1)
    return _chart(axes, _curves(axes, {"": curve}), "iteration", label, x_ticks=whole)


def band_drawing(
    x: np.ndarray, y: np.ndarray, error: np.ndarray, x_label: str, y_label: str
) -> Drawing:
    """A curve within a band that reaches `error` to each side. NaN leaves a gap."""
    axes, known = _axes_around([(x, y - error), (x, y + error), (x, y)]), np.isfinite(y + error)
    lower, upper = axes.place(x, y - error), axes.place(x, y + error)
    stretches = np.split(np.arange(len(x)), np.flatnonzero(np.diff(known)) + 1)
    outlines = [np.vstack([lower[own], upper[own][::-1]]) for own in stretches if known[own].any()]
    marks = [svg.lines(own[None], "none", fill=_COLOURS[0], opacity=0.6) for own in outlines]
    return _chart(axes, [*marks, svg.lines(axes.place(x, y)[None], "black")], x_label, y_label)


def agreement_drawing(pairs: Mapping[str, np.ndarray], x_label: str, y_label: str) -> Drawing:
    """A panel for each quantity's two rows of values, about the line on which they are equal."""
    elements = []
    for place, (name, pair) in enumerate(pairs.items()):
        limits = limits_around([np.quantile(pair, _SHOWN_QUANTILES)] if pair.size else [])
        box = _SQUARE._replace(x=_SQUARE.x + place * _SQUARE_STEP_PX)
        axes, shown = Axes(box, limits, limits), (pair >= limits[0]) & (pair <= limits[1])
        elements += [
            svg.dots(axes.place(*pair[:, shown.all(axis=0)]), _COLOURS[0], 2.3, opacity=0.7),
            svg.lines(axes.place(limits, limits)[None], "black"),
            svg.text(box.x + box.width / 2, box.y / 2, name),
            *axes.scales(x_label, y_label),
        ]
    return Drawing(len(pairs) * _SQUARE_STEP_PX, _SQUARE.y + _SQUARE.height + 56, elements)


def _axes_around(curves: Sequence[Curve]) -> Axes:
    return Axes(_BOX, *(limits_around(np.asarray(own[n]) for own in curves) for n in (0, 1)))


def _curves(axes: Axes, curves: Mapping[str, Curve]) -> list[str]:
    marks = []
    for (x, y), colour in zip(curves.values(), itertools.cycle(_COLOURS)):
        points = axes.place(np.asarray(x), np.asarray(y))
        marks.append(svg.lines(points[None], colour, stroke_width=2, stroke_linejoin="round"))
        if len(points) <= MOST_MARKED:
            marks.append(svg.dots(points, colour, 6))
    return marks


def _chart(
    axes: Axes,
    marks: list[str],
    x_label: str,
    y_label: str,
    *,
    names: Sequence[str] = (),
    x_ticks: Ticks | None = None,
) -> Drawing:
    """The legend stands beside the axes, where it covers nothing."""
    elements, right = marks + axes.scales(x_label, y_label, x_ticks), _BOX.x + _BOX.width + 24
    if len(names) < 2:
        return Drawing(right, _HEIGHT_PX, elements)
    for line, (name, colour) in enumerate(zip(names, itertools.cycle(_COLOURS)), start=1):
        y = _BOX.y + line * svg.LINE_PX
        elements.append(
            svg.lines(np.array([[[right, y], [right + 24, y]]]), colour, stroke_width=3)
        )
        elements.append(svg.text(right + 32, y, name, "start"))
    return Drawing(right + _LEGEND_PX, _HEIGHT_PX, elements)
