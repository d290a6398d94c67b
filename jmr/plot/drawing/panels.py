"""Planes of a volume side by side, with their sides marked and a key to their colours."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from jmr.plot.anatomy import side_marks
from jmr.plot.drawing import svg
from jmr.plot.drawing.axes import KEY_PX, Axes, colour_key
from jmr.plot.drawing.colours import levels, palette
from jmr.plot.drawing.svg import Box, Drawing

MOST_ACROSS = 3
_PANEL_PX, _GAP_PX, _ROW_PX = 330, 6, 352
_REACH = 0.55  # of a plane's longer side, from its middle: this leaves room for the sides' letters


@dataclass(frozen=True)
class Views:
    """Planes of one upright volume, of values or of RGB, by the axis along which each is seen."""

    planes: dict[int, np.ndarray]
    size_mm: Float[np.ndarray, "3"]
    label: str
    limits: tuple[float, float]
    colours: str
    outlines: dict[int, np.ndarray] = field(default_factory=dict)
    """Masks, whose borders are drawn over the planes."""
    numbered: bool = False
    """Whether each value is written beside its voxels."""

    @property
    def is_rgb(self) -> bool:
        return next(iter(self.planes.values())).ndim == 3

    def edges_mm(self, normal: int) -> Float[np.ndarray, "axis end"]:
        edges = np.array([[-0.5, length - 0.5] for length in self.planes[normal].shape[:2]])
        return edges * np.delete(self.size_mm, normal)[:, None]

    def square_mm(self, normal: int) -> Float[np.ndarray, "axis end"]:
        """What a panel shows."""
        edges_mm = self.edges_mm(normal)
        reach_mm = _REACH * np.ptp(edges_mm, axis=1).max()
        return edges_mm.mean(axis=1, keepdims=True) + np.array([[-reach_mm, reach_mm]])

    def borders_mm(self, normal: int) -> Float[np.ndarray, "segment 2 2"]:
        """The sides between the voxels within the outline and those outside."""
        padded, segments = np.pad(self.outlines[normal].astype(bool), 1), []
        for across, along in (np.eye(2), np.eye(2)[::-1]):
            middles = np.argwhere(np.diff(padded, axis=int(across[1]))) - 1 + across / 2
            segments.append(np.stack([middles - along / 2, middles + along / 2], axis=1))
        return np.concatenate(segments) * np.delete(self.size_mm, normal)


def panels_drawing(volumes: Sequence[Views]) -> Drawing:
    """A row for each volume. Those of one plane stand side by side."""
    count = len(volumes[0].planes)
    across = min(len(volumes), MOST_ACROSS) if count == 1 else 1
    panels_px, elements = count * (_PANEL_PX + _GAP_PX), []
    for place, views in enumerate(volumes):
        left = place % across * (panels_px + KEY_PX)
        top = place // across * _ROW_PX + (_ROW_PX - _PANEL_PX) / 2
        for column, normal in enumerate(views.planes):
            box = Box(left + column * (_PANEL_PX + _GAP_PX), top, _PANEL_PX, _PANEL_PX)
            elements += _panel(views, normal, box)
        elements += _key(views, left + panels_px + _GAP_PX / 2, top)
    return Drawing(across * (panels_px + KEY_PX), -(-len(volumes) // across) * _ROW_PX, elements)


def marked_sides(box: Box, normal: int) -> list[str]:
    return [
        svg.text(box.x + x * box.width, box.y + (1 - y) * box.height, letter, fill="white")
        for x, y, letter in side_marks(normal)
    ]


def _panel(views: Views, normal: int, box: Box) -> list[str]:
    plane, axes = views.planes[normal], Axes(box, *views.square_mm(normal))
    if views.is_rgb:
        pixels = levels(plane, (0, 1))
    else:
        has_value = (plane != 0) & np.isfinite(plane)
        pixels = palette(views.colours)[levels(plane, views.limits)] * has_value[..., None]
    (left, bottom), (right, top) = axes.place(*views.edges_mm(normal))
    elements = [svg.rectangle(box), svg.image(pixels, Box(left, top, right - left, bottom - top))]
    if normal in views.outlines:
        borders = axes.place(*np.moveaxis(views.borders_mm(normal), -1, 0))
        elements.append(svg.lines(borders, "red", stroke_width=1.4))
    for number in np.unique(plane[plane > 0]).tolist() if views.numbered else ():
        places_mm = np.argwhere(plane == number) * np.delete(views.size_mm, normal)
        x, y = axes.place(*places_mm[len(places_mm) // 2])
        elements.append(svg.text(x + 4, y - 4, str(number), "start", fill="white", font_size=11))
    return elements + marked_sides(box, normal)


def _key(views: Views, left: float, top: float) -> list[str]:
    if not views.is_rgb:
        return colour_key(left, top, _PANEL_PX, views.colours, views.limits, views.label)
    return [
        svg.upward_text(left + (line + 0.5) * svg.LINE_PX, top + _PANEL_PX / 2, words)
        for line, words in enumerate(views.label.split(", "))
    ]
