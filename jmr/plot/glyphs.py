"""ODF glyphs and tracks on a slice, in anatomical orientation with the sides marked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from nibabel import orientations

from jmr.plot.anatomy import lines_of_sight, mark_sides

_AZIMUTHS, _ELEVATIONS = 48, 13
_BACKDROP_WHITE = 0.4
_MOST_TRACKS = 1500

Basis = Callable[[np.ndarray], np.ndarray]
"""From world directions (…, 3) to the functions (…, coefficient) that an ODF is made of."""


@dataclass(frozen=True)
class _View:
    """A grid turned upright, seen along `normal`: axially, unless it is a thin slab."""

    turn: np.ndarray
    affine: np.ndarray
    normal: int

    @staticmethod
    def of(shape: tuple[int, ...], affine: np.ndarray) -> "_View":
        turn = orientations.io_orientation(affine)
        upright = np.array(shape[:3])[np.argsort(turn[:, 0])]
        normal = lines_of_sight(tuple(upright))[0]
        return _View(turn, affine @ orientations.inv_ornt_aff(turn, shape[:3]), normal)

    @property
    def order(self) -> list[int]:
        """The upright axes that run across, up and out of the picture."""
        return [*(axis for axis in range(3) if axis != self.normal), self.normal]

    @property
    def size_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, self.order], axis=0)

    def slices(self, volume: np.ndarray) -> np.ndarray:
        return np.moveaxis(orientations.apply_orientation(volume, self.turn), self.normal, 2)

    def show(self, axes: Axes, colours: np.ndarray, voxels: tuple[int, ...], title: str) -> None:
        extent = (-0.5, voxels[0] - 0.5, -0.5, voxels[1] - 0.5)
        aspect = self.size_mm[1] / self.size_mm[0]
        axes.imshow(colours.swapaxes(0, 1), origin="lower", extent=extent, aspect=aspect)
        axes.set_axis_off()
        mark_sides(axes, *self.order[:2])
        axes.text(0.5, 1.03, title, ha="center", va="center", transform=axes.transAxes)


def glyph_figure(
    odfs: Mapping[str, tuple[np.ndarray, np.ndarray]],
    affine: np.ndarray,
    basis: Basis,
    *,
    widest: int = 32,
) -> Figure:
    """A panel per title: the surfaces ψ(u)·u of an ODF volume over a map from 0 to 1, such as GFA.

    All show the middle slice of the first map's content, and `widest` voxels of it at most.
    """
    first = next(iter(odfs.values()))[1]
    view = _View.of(first.shape, affine)
    window = _window(view.slices(first) != 0, widest)
    figure, panels = _panels(len(odfs))
    for axes, (title, (odf, backdrop)) in zip(panels, odfs.items(), strict=True):
        plane = view.slices(backdrop)[window]
        pixels = round(axes.bbox.width * 1.1 / max(plane.shape))
        tiles, covered = _glyphs(view.slices(odf)[window], basis, view, min(max(pixels, 12), 64))
        grey = _BACKDROP_WHITE * np.clip(plane, 0, 1)[:, :, None, None, None]
        tiles = (255 * np.where(covered[..., None], tiles, grey)).astype(np.uint8)
        picture = tiles.swapaxes(1, 2).reshape(len(plane) * tiles.shape[2], -1, 3)
        view.show(axes, picture, plane.shape, title)
    return figure


def tracks_figure(
    tracks_mm: Mapping[str, Sequence[np.ndarray]], backdrop: np.ndarray, affine: np.ndarray
) -> Figure:
    """A panel per title: a sample of the tracks, projected on a map from 0 to 1."""
    view = _View.of(backdrop.shape, affine)
    slices = view.slices(backdrop)
    plane = np.clip(slices[:, :, _window(slices != 0, 1)[2]], 0, 1)
    to_index = np.linalg.inv(view.affine)[view.order[:2]]
    figure, panels = _panels(len(tracks_mm))
    for axes, (title, tracks) in zip(panels, tracks_mm.items(), strict=True):
        view.show(axes, _BACKDROP_WHITE * plane[..., None].repeat(3, -1), plane.shape, title)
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


def _window(content: np.ndarray, widest: int) -> tuple[slice, slice, int]:
    counts = content.sum(axis=(0, 1)).cumsum()
    index = int(np.searchsorted(counts, counts[-1] / 2))
    filled = np.nonzero(content[:, :, index] | ~content.any())

    def around(at: np.ndarray) -> slice:
        first = max(at.min(), (at.min() + at.max() + 1 - widest) // 2)
        return slice(first, min(first + widest, at.max() + 1))

    return around(filled[0]), around(filled[1]), index


def _glyphs(
    odf: Float[np.ndarray, "x y coefficient"], basis: Basis, view: _View, pixels: int
) -> tuple[Float[np.ndarray, "x y pixel pixel 3"], np.ndarray]:
    """Each voxel's tile of colours, and where its glyph covers it.

    All points of a glyph behind one pixel share an azimuth, and the one nearest the eye is that of
    highest elevation which reaches out so far. That is much faster than drawing a mesh.
    """
    azimuth = 2 * np.pi * np.arange(_AZIMUTHS)[:, None] / _AZIMUTHS
    elevation = np.linspace(1.35, -1.35, _ELEVATIONS)
    flat = np.cos(elevation)
    seen = np.broadcast_arrays(flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation))
    directions = np.stack(seen, axis=-1) @ (view.affine[:3, view.order] / view.size_mm).T
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    amplitudes = np.tensordot(odf, basis(directions).astype(np.float32), (2, 2))
    largest = amplitudes.max(axis=(2, 3), keepdims=True)
    top = np.quantile(largest[largest > 0], 0.8) if (largest > 0).any() else 1.0
    reach = np.maximum.accumulate(amplitudes / np.maximum(largest, top) * flat, axis=-1)

    ticks = (np.arange(pixels) + 0.5) * 2 / pixels - 1
    stretch = view.size_mm[:2] / view.size_mm[:2].min()
    across, up = ticks[:, None] * stretch[0], ticks * stretch[1]
    sector = np.rint(np.arctan2(up, across) / (2 * np.pi) * _AZIMUTHS).astype(int) % _AZIMUTHS
    radius = np.hypot(across, up)
    level = np.zeros((*odf.shape[:2], pixels, pixels), np.uint8)
    for ring in np.moveaxis(reach, -1, 0):
        level += ring[:, :, sector] < radius
    palette = np.pad(0.15 + 0.85 * np.abs(directions), [(0, 0), (0, 1), (0, 0)]).astype(np.float32)
    return palette[sector, level], level < _ELEVATIONS
