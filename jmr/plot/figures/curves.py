"""Line plots."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jmr.plot.curves import MOST_MARKED, convergence_curve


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
        axes.plot(x, y, label=name, marker="." if len(x) <= MOST_MARKED else None)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.set(xscale="log" if log_x else "linear", yscale="log" if log_y else "linear")
    axes.spines[["top", "right"]].set_visible(False)
    if len(curves) > 1:
        axes.legend(frameon=False, fontsize="small")
    return figure


def convergence_figure(history: Sequence[float], quantity: str) -> Figure:
    """The quantity that a solver watched, per iteration."""
    curve, label = convergence_curve(history, quantity)
    figure = curves_figure({"": curve}, "iteration", label)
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
