"""ODF glyphs on a slice, in anatomical orientation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, UInt8
from nibabel import orientations

from jmr.plot.anatomy import lines_of_sight
from jmr.plot.drawing import svg
from jmr.plot.drawing.panels import marked_sides
from jmr.plot.drawing.svg import Box, Drawing

BACKDROP_WHITE = 0.4
WIDEST_VOXELS = 32  # among more, a glyph is too small to read
_AZIMUTHS, _ELEVATIONS = 48, 13
_DRAWING_PX = 755

Basis = Callable[[np.ndarray], np.ndarray]
"""From world directions (…, 3) to the functions (…, coefficient) that an ODF is made of."""


@dataclass(frozen=True)
class View:
    """A grid turned upright, seen along `normal`: axially, unless it is a thin slab."""

    turn: np.ndarray
    affine: np.ndarray
    normal: int

    @staticmethod
    def of(shape: tuple[int, ...], affine: np.ndarray) -> "View":
        turn = orientations.io_orientation(affine)
        upright = np.array(shape[:3])[np.argsort(turn[:, 0])]
        normal = lines_of_sight(tuple(upright))[0]
        return View(turn, affine @ orientations.inv_ornt_aff(turn, shape[:3]), normal)

    @property
    def order(self) -> list[int]:
        """The upright axes that run across, up and out of the picture."""
        return [*(axis for axis in range(3) if axis != self.normal), self.normal]

    @property
    def size_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, self.order], axis=0)

    def slices(self, volume: np.ndarray) -> np.ndarray:
        return np.moveaxis(orientations.apply_orientation(volume, self.turn), self.normal, 2)


def glyph_drawing(
    odf: np.ndarray, backdrop: np.ndarray, affine: np.ndarray, basis: Basis
) -> Drawing:
    """The surfaces ψ(u)·u over a map from 0 to 1, in the middle of its content's middle slice."""
    view = View.of(backdrop.shape, affine)
    window = middle_window(view.slices(backdrop) != 0, WIDEST_VOXELS)
    plane = view.slices(backdrop)[window]
    pixels = glyph_pixels(view.slices(odf)[window], plane, basis, view, _DRAWING_PX)
    sides_mm = view.size_mm[:2] * plane.shape
    box = Box(0, 0, *(_DRAWING_PX * sides_mm / sides_mm.max()))
    elements = [svg.image(pixels, box, smooth=True), *marked_sides(box, view.normal)]
    return Drawing(box.width, box.height, elements)


def glyph_pixels(
    odf: Float[np.ndarray, "x y coefficient"],
    backdrop: Float[np.ndarray, "x y"],
    basis: Basis,
    view: View,
    width_px: float,
) -> UInt8[np.ndarray, "across up 3"]:
    pixels = round(width_px / max(backdrop.shape))
    tiles, covered = _glyphs(odf, basis, view, min(max(pixels, 12), 64))
    grey = (255 * BACKDROP_WHITE * np.clip(backdrop, 0, 1)).astype(np.uint8)
    tiles = np.where(covered[..., None], tiles, grey[:, :, None, None, None])
    return tiles.swapaxes(1, 2).reshape(len(backdrop) * tiles.shape[2], -1, 3)


def middle_window(content: np.ndarray, widest: int) -> tuple[slice, slice, int]:
    counts = content.sum(axis=(0, 1)).cumsum()
    index = int(np.searchsorted(counts, counts[-1] / 2))
    filled = np.nonzero(content[:, :, index] | ~content.any())

    def around(at: np.ndarray) -> slice:
        first = max(at.min(), (at.min() + at.max() + 1 - widest) // 2)
        return slice(first, min(first + widest, at.max() + 1))

    return around(filled[0]), around(filled[1]), index


def _glyphs(
    odf: Float[np.ndarray, "x y coefficient"], basis: Basis, view: View, pixels: int
) -> tuple[UInt8[np.ndarray, "x y pixel pixel 3"], np.ndarray]:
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
    palette = np.pad(255 * (0.15 + 0.85 * np.abs(directions)), [(0, 0), (0, 1), (0, 0)])
    return palette.astype(np.uint8)[sector, level], level < _ELEVATIONS
