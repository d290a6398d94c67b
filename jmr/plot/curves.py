"""Line plots."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator


def curves_figure(
    curves: Mapping[str, tuple[Sequence[float] | np.ndarray, Sequence[float] | np.ndarray]],
    x_label: str,
    y_label: str,
    *,
    log_x: bool = False,
    log_y: bool = False,
) -> Figure:
    """Named curves of x and y on one pair of axes."""
    figure = Figure(figsize=(6.4, 3.4))
    axes = figure.add_axes((0.16, 0.16, 0.81, 0.78))
    for name, (x, y) in curves.items():
        axes.plot(x, y, label=name, marker="." if len(x) <= 40 else None)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.set(xscale="log" if log_x else "linear", yscale="log" if log_y else "linear")
    axes.spines[["top", "right"]].set_visible(False)
    if len(curves) > 1:
        axes.legend(frameon=False, fontsize="small")
    return figure


def fits_figure(
    curves: Mapping[str, tuple[np.ndarray, np.ndarray, np.ndarray]], x_label: str, y_label: str
) -> Figure:
    """For each name: x, the measured values as dots, and the fitted ones as a line."""
    figure = curves_figure(
        {name: (x, fit) for name, (x, _, fit) in curves.items()}, x_label, y_label
    )
    axes = figure.axes[0]
    for line, (x, measured, _) in zip(list(axes.lines), curves.values(), strict=True):
        line.set(marker="", linewidth=1)
        axes.plot(x, measured, ".", color=line.get_color(), markersize=4)
    return figure


def convergence_figure(history: Sequence[float], quantity: str) -> Figure:
    """The quantity that a solver watched, per iteration."""
    values = np.asarray(history)
    positive = values[values > 0]
    # Powers of ten are worked out here: a logarithmic axis is slow to typeset.
    if values.min() >= 0 and positive.size and positive.max() > 30 * positive.min():
        values, quantity = np.log10(np.maximum(values, positive.min())), f"log₁₀ {quantity}"
    figure = curves_figure({"": (np.arange(1, len(values) + 1), values)}, "iteration", quantity)
    figure.axes[0].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def histogram_figure(values: np.ndarray, label: str) -> Figure:
    """The distribution of the values, without the largest 2 %."""
    counts, edges = np.histogram(
        values, min(40, len(values)), (0, np.quantile(values, 0.98, method="higher"))
    )
    figure = curves_figure({}, label, "share (%)")
    figure.axes[0].stairs(100 * counts / len(values), edges, fill=True)
    return figure


def band_figure(
    x: np.ndarray, y: np.ndarray, error: np.ndarray, x_label: str, y_label: str
) -> Figure:
    """A curve within a band that reaches `error` to each side. NaN leaves a gap."""
    figure = curves_figure({"": (x, y)}, x_label, y_label)
    axes = figure.axes[0]
    axes.lines[0].set(linewidth=0.8, color="black")
    axes.fill_between(x, y - error, y + error, alpha=0.6, linewidth=0)
    return figure


def agreement_figure(pairs: Mapping[str, np.ndarray], x_label: str, y_label: str) -> Figure:
    """A panel for each quantity's two rows of values, about the line on which they are equal."""
    figure = Figure(figsize=(3.9 * len(pairs), 3.7))
    for place, (name, (x, y)) in enumerate(pairs.items()):
        axes = figure.add_axes(((place + 0.2) / len(pairs), 0.14, 0.74 / len(pairs), 0.78))
        axes.plot(x, y, ".", markersize=3, markeredgewidth=0, alpha=0.5)
        axes.axline((0, 0), slope=1, color="black", linewidth=0.6)
        if len(x) > 1:
            low, high = np.quantile([x, y], (0.002, 0.998))
            limits = np.array([low, high]) + np.array([-1, 1]) * (0.05 * (high - low) or 1)
            axes.set(xlim=limits, ylim=limits)
        axes.set(title=name, xlabel=x_label, ylabel=y_label)
        axes.locator_params(nbins=5)
        axes.spines[["top", "right"]].set_visible(False)
    return figure
