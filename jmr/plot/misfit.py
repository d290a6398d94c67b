"""The misfit of a scan by slice and volume."""

import numpy as np
from jaxtyping import Bool, Float, Int
from matplotlib import colormaps
from matplotlib.figure import Figure

_LIMITS = (0.0, 4.0)
_BAD = "red"
_MOST_TICKS = 8


def misfit_figure(
    misfit: Float[np.ndarray, "slice volume"],
    volume_misfit: Float[np.ndarray, " volume"],
    bad_slices: Bool[np.ndarray, "slice volume"],
    bad_volumes: Bool[np.ndarray, " volume"],
    numbers: Int[np.ndarray, " volume"],
    volume_label: str,
) -> Figure:
    """A cell for each slice of each volume, under a row for the whole volumes. NaN is grey."""
    slices, count = misfit.shape
    gap = max(slices // 20, 1)  # also the height of the volumes' row
    rows = [misfit, np.full((gap, count), np.nan), np.tile(volume_misfit, (gap, 1))]
    cells = np.vstack(rows if slices > 1 else rows[2:])
    whole_at = len(cells) - (gap + 1) / 2

    figure = Figure(figsize=(6.4, 3.4 if slices > 1 else 1.6))
    axes = figure.add_axes((0.1, 0.15 if slices > 1 else 0.3, 0.85, 0.8 if slices > 1 else 0.6))
    colours = colormaps["viridis"].with_extremes(bad="0.85")
    shown = axes.imshow(cells, colours, aspect="auto", interpolation="none", origin="lower")
    shown.set_clim(*_LIMITS)
    figure.colorbar(shown, label="misfit / typical", extend="max", fraction=0.08)
    at_slice, at_volume = np.nonzero(bad_slices)
    whole = np.flatnonzero(bad_volumes)
    marks = np.r_[at_volume, whole], np.r_[at_slice, np.full(len(whole), whole_at)]
    axes.plot(*marks, "x", color=_BAD, markersize=5)
    columns = np.arange(0, count, -(-count // _MOST_TICKS))
    numbered = list(range(0, slices * (slices > 1), -(-slices // _MOST_TICKS)))
    axes.set_xticks(columns, list(map(str, numbers[columns])))
    axes.set_yticks([*numbered, whole_at], [*map(str, numbered), "all"])
    axes.set(xlabel=volume_label, ylabel="slice")
    return figure
