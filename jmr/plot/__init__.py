"""Figures and the HTML report, from arrays."""

from jmr.plot.curves import convergence_figure, curves_figure, histogram_figure
from jmr.plot.maps import Layer, direction_colours, map_figure, peaks_figure, projection_figure
from jmr.plot.misfit import misfit_figure

__all__ = [
    "Layer",
    "convergence_figure",
    "curves_figure",
    "direction_colours",
    "histogram_figure",
    "map_figure",
    "misfit_figure",
    "peaks_figure",
    "projection_figure",
]
