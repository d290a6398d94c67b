"""Figures and the HTML report, from arrays."""

from typing import TYPE_CHECKING

from jmr.lazy import lazy_names

if TYPE_CHECKING:
    from jmr.plot.figures.curves import convergence_figure, curves_figure, histogram_figure
    from jmr.plot.figures.maps import map_figure, peaks_figure, projection_figure
    from jmr.plot.maps import Layer, direction_colours
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = [
    "Layer",
    "convergence_figure",
    "curves_figure",
    "direction_colours",
    "histogram_figure",
    "map_figure",
    "peaks_figure",
    "projection_figure",
]
