"""Slices and projections of volumes, drawn in anatomical orientation with the sides marked."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jmr.plot.anatomy import side_marks
from jmr.plot.drawing.panels import MOST_ACROSS, Views
from jmr.plot.maps import (
    Layer,
    content_centre,
    longest_vectors,
    middle_slices,
    robust_top,
    upright,
    upright_axes,
)

_PANEL_INCHES = 3.0


def map_figure(layers: Sequence[Layer], affine: np.ndarray, views: int = 3) -> Figure:
    """Slices through the middle of the first layer's content; a thin volume has one view."""
    return _panels_figure(middle_slices(layers, affine, views))


def projection_figure(
    vectors: Float[np.ndarray, "x y z 3"], affine: np.ndarray, label: str, top: float | None = None
) -> Figure:
    """The longest world-axis vector along each line of sight: its length, and its direction."""
    return _panels_figure(longest_vectors(vectors, affine, label, top))


def peaks_figure(
    peaks: Float[np.ndarray, "x y z peak 3"], background: Layer, affine: np.ndarray
) -> Figure:
    """World-axis peaks as coloured lines, on one slice of the background."""
    (views,) = middle_slices([replace(background, outline=None)], affine, 1)
    (normal,), size_mm = views.planes, views.size_mm
    index = content_centre(upright(background.volume, affine))[normal]
    in_plane = [axis for axis in range(3) if axis != normal]
    figure = _panels_figure([views], inches=2.5 * _PANEL_INCHES)

    vectors = np.take(upright(peaks, affine), index, axis=normal)
    present = vectors.any(axis=-1)
    vectors, centres_mm = vectors[present], np.argwhere(present)[:, :2] * size_mm[in_plane]
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    # On an oblique grid the slice's own axes are not the world's.
    along_grid = vectors @ np.linalg.inv(upright_axes(affine) / size_mm).T
    arms_mm = 0.55 * size_mm[in_plane].min() * along_grid[:, in_plane]
    arms_mm /= np.maximum(lengths, 0.6 * robust_top(lengths))
    segments = list(np.stack([centres_mm - arms_mm, centres_mm + arms_mm], axis=1))
    colours = np.minimum(np.abs(vectors) / lengths, 1)
    figure.axes[0].add_collection(
        LineCollection(segments, colors=colours, linewidths=1.1), autolim=False
    )
    return figure


def mark_sides(axes: Axes, normal: int) -> None:
    for x, y, letter in side_marks(normal):
        axes.text(x, y, letter, color="white", ha="center", va="center", transform=axes.transAxes)


def _panels_figure(volumes: Sequence[Views], inches: float = _PANEL_INCHES) -> Figure:
    figure, slots = _layout(len(volumes), len(volumes[0].planes), inches)
    for views, panels in zip(volumes, slots, strict=True):
        _draw_views(figure, panels, views)
    return figure


def _layout(layers: int, views: int, inches: float) -> tuple[Figure, list[list[Axes]]]:
    """For each layer, a panel per view and then a slim one for its key, at fixed positions.

    A layout engine would take longer than the drawing.
    """
    across = min(layers, MOST_ACROSS) if views == 1 else 1
    cell_width, cell_height = views * (inches + 0.05) + 1.0, inches + 0.2
    width, height = across * cell_width, -(-layers // across) * cell_height
    figure, slots = Figure(figsize=(width, height)), []
    for layer in range(layers):
        left, bottom = layer % across * cell_width, height - (layer // across + 1) * cell_height
        boxes = [(left + view * (inches + 0.05), inches) for view in range(views)]
        boxes.append((left + views * (inches + 0.05) + 0.03, 0.12))
        slots.append(
            [
                figure.add_axes((x / width, (bottom + 0.1) / height, w / width, inches / height))
                for x, w in boxes
            ]
        )
    return figure, slots


def _draw_views(figure: Figure, panels: list[Axes], views: Views) -> None:
    for panel, (normal, plane) in zip(panels, views.planes.items(), strict=False):
        panel.imshow(
            np.clip(plane, 0, 1).swapaxes(0, 1) if views.is_rgb else np.ma.masked_equal(plane.T, 0),
            origin="lower",
            extent=tuple(views.edges_mm(normal).ravel()),
            interpolation="nearest",
            cmap=views.colours,
            vmin=views.limits[0],
            vmax=views.limits[1],
        )
        x_limits, y_limits = views.square_mm(normal)
        panel.set(xlim=x_limits, ylim=y_limits, xticks=[], yticks=[], facecolor="black")
        mark_sides(panel, normal)
        if normal in views.outlines:
            borders = LineCollection(list(views.borders_mm(normal)), colors="red", linewidths=0.9)
            panel.add_collection(borders, autolim=False)
    if views.is_rgb:
        panels[-1].set_axis_off()
        panels[-1].text(0, 0.5, views.label.replace(", ", "\n"), rotation=90, va="center")
    else:
        figure.colorbar(panels[0].images[0], cax=panels[-1], label=views.label)
