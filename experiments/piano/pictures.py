"""The paper's layouts: rows of axial slices, and a measured series beside its prediction."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from jmr import perfusion

_PANEL_INCHES = 1.3


class Row(NamedTuple):
    name: str
    volume: np.ndarray
    """Its third axis runs along the row. A fourth holds colours."""
    label: str = ""
    """Of its colour bar, if it has one."""
    top: float = 1.0
    colours: str = "viridis"


def slices_figure(rows: Sequence[Row], columns: dict[str, int] | None = None) -> Figure:
    """`columns` are titles and indices along the third axis; by default, six inner slices."""
    shape = rows[0].volume.shape
    columns = columns or {f"slice {index}": index for index in _spread(1, shape[2] - 2, 6)}
    height = _PANEL_INCHES * np.clip(shape[1] / shape[0], 1, 1.5)
    size = (_PANEL_INCHES * len(columns) + 1.6, height * len(rows) + 0.4)
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(rows), len(columns), squeeze=False)
    for row, panels in zip(rows, grid, strict=True):
        for panel, (title, index) in zip(panels, columns.items(), strict=True):
            plane = row.volume[:, :, index].swapaxes(0, 1)
            panel.imshow(plane, row.colours, origin="lower", vmin=0, vmax=row.top)
            panel.set(xticks=[], yticks=[])
            panel.set_title(title if row is rows[0] else "", size="medium")
        panels[0].set_ylabel(row.name, size="small")
        if row.label:
            bar = figure.colorbar(
                panels[0].images[0], panels[-1].inset_axes((1.06, 0.05, 0.08, 0.9))
            )
            bar.set_label(row.label, size="small")
            bar.ax.tick_params(labelsize="small")
    return figure


def features_figure(
    fit: perfusion.PerfusionFit, lesion: np.ndarray | None, units: Sequence[str] = ("mm", "s")
) -> Figure:
    """Figures 8 and 9, on the slices through the lesion, if there is one."""
    (length, time), speed = units, np.linalg.norm(fit.velocity_mm_s, axis=-1)
    directions = np.abs(fit.velocity_mm_s) / np.maximum(speed, 1e-30)[..., None]
    rows = [
        Row("direction of V\nx red, y green, z blue", np.minimum(directions, 1)),
        Row("‖V‖", speed, f"speed ({length}/{time})", _top(speed)),
        Row("D", fit.diffusivity_mm2_s, f"D ({length}²/{time})", _top(fit.diffusivity_mm2_s)),
    ]
    if lesion is not None:
        rows.insert(0, Row("lesion", np.maximum(0.3 * fit.mask, lesion), colours="gray"))
    slices = _slices(fit.mask if lesion is None else lesion, 6)
    return slices_figure(rows, {f"slice {index}": index for index in slices})


def prediction_figure(fit: perfusion.PerfusionFit, measured: np.ndarray) -> Figure:
    """Figures 12 and 13, on three slices."""
    measured, rows, label = measured * fit.mask[..., None], [], "concentration\n(a.u.)"
    series = {
        "data": measured,
        "predicted": fit.predicted,
        "absolute error": np.abs(fit.predicted - measured),
    }
    for index in _slices(fit.mask, 3):
        top = _top(measured[:, :, index, 0])
        rows += [
            Row(f"slice {index}\n{name}", own[:, :, index], label, top, "magma")
            for name, own in series.items()
        ]
    frames = _spread(0, measured.shape[3] - 1, 7)
    return slices_figure(rows, {f"frame {frame}": frame for frame in frames})


def _slices(region: np.ndarray, count: int) -> list[int]:
    """Axial slices that cut the region into equal parts."""
    shares = (np.arange(count) + 0.5) / count
    return np.unique(np.quantile(np.nonzero(region)[2], shares).round().astype(int)).tolist()


def _spread(first: int, last: int, count: int) -> list[int]:
    return np.unique(np.linspace(first, last, count).round().astype(int)).tolist()


def _top(values: np.ndarray) -> float:
    return float(np.quantile(values[values > 0], 0.99)) if (values > 0).any() else 1.0
