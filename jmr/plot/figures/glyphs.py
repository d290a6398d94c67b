"""ODF glyphs and tracks on a slice, in anatomical orientation with the sides marked."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jmr.plot.figures.maps import mark_sides
from jmr.plot.glyphs import BACKDROP_WHITE, WIDEST_VOXELS, Basis, View, glyph_pixels, middle_window

_MOST_TRACKS = 1500


def glyph_figure(
    odfs: Mapping[str, tuple[np.ndarray, np.ndarray]],
    affine: np.ndarray,
    basis: Basis,
    *,
    widest: int = WIDEST_VOXELS,
) -> Figure:
    """A panel per title: the surfaces ψ(u)·u of an ODF volume over a map from 0 to 1, such as GFA.

    All show the middle slice of the first map's content, and `widest` voxels of it at most.
    """
    first = next(iter(odfs.values()))[1]
    view = View.of(first.shape, affine)
    window = middle_window(view.slices(first) != 0, widest)
    figure, panels = _panels(len(odfs))
    for axes, (title, (odf, backdrop)) in zip(panels, odfs.items(), strict=True):
        plane = view.slices(backdrop)[window]
        pixels = glyph_pixels(view.slices(odf)[window], plane, basis, view, 1.1 * axes.bbox.width)
        _show(axes, view, pixels, plane.shape, title)
    return figure


def tracks_figure(
    tracks_mm: Mapping[str, Sequence[np.ndarray]], backdrop: np.ndarray, affine: np.ndarray
) -> Figure:
    """A panel per title: a sample of the tracks, projected on a map from 0 to 1."""
    view = View.of(backdrop.shape, affine)
    slices = view.slices(backdrop)
    plane = np.clip(slices[:, :, middle_window(slices != 0, 1)[2]], 0, 1)
    to_index = np.linalg.inv(view.affine)[view.order[:2]]
    figure, panels = _panels(len(tracks_mm))
    for axes, (title, tracks) in zip(panels, tracks_mm.items(), strict=True):
        _show(axes, view, BACKDROP_WHITE * plane[..., None].repeat(3, -1), plane.shape, title)
        if shown := tracks[:: 1 + len(tracks) // _MOST_TRACKS]:
            segments = np.vstack([np.stack([track[:-1], track[1:]], axis=1) for track in shown])
            steps = np.abs(segments[:, 1] - segments[:, 0])
            lines = LineCollection(
                list(segments @ to_index[:, :3].T + to_index[:, 3]),
                colors=steps / steps.max(axis=1, keepdims=True),
                linewidths=0.6,
            )
            axes.add_collection(lines, autolim=False)
    return figure


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    inches, columns = (7.0 if count == 1 else 4.4), 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(columns * inches, rows * inches * 1.08))
    corners = [(index % columns + 0.01, rows - index // columns - 0.99) for index in range(count)]
    boxes = [(x / columns, y / rows, 0.98 / columns, 0.98 / 1.08 / rows) for x, y in corners]
    return figure, [figure.add_axes(box) for box in boxes]


def _show(axes: Axes, view: View, colours: np.ndarray, voxels: tuple[int, ...], title: str) -> None:
    extent = (-0.5, voxels[0] - 0.5, -0.5, voxels[1] - 0.5)
    aspect = view.size_mm[1] / view.size_mm[0]
    axes.imshow(colours.swapaxes(0, 1), origin="lower", extent=extent, aspect=aspect)
    axes.set_axis_off()
    mark_sides(axes, view.normal)
    axes.text(0.5, 1.03, title, ha="center", va="center", transform=axes.transAxes)
