"""The misfit of a scan by slice and volume."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jmr.plot.drawing import svg
from jmr.plot.drawing.axes import KEY_PX, Axes, colour_key
from jmr.plot.drawing.colours import levels, palette
from jmr.plot.drawing.svg import Box, Drawing

_LIMITS = (0.0, 4.0)
_COLOURS, _BAD, _UNJUDGED_GREY = "viridis", "red", 217
_CROSS_PX = 4 * np.array([[[-1, -1], [1, 1]], [[-1, 1], [1, -1]]])
_MOST_TICKS = 8


def misfit_drawing(
    misfit: Float[np.ndarray, "slice volume"],
    volume_misfit: Float[np.ndarray, " volume"],
    bad_slices: Bool[np.ndarray, "slice volume"],
    bad_volumes: Bool[np.ndarray, " volume"],
    numbers: Int[np.ndarray, " volume"],
    volume_label: str,
) -> Drawing:
    """A cell for each slice of each volume, under a row for the whole volumes. NaN is grey."""
    slices, count = misfit.shape
    gap = max(slices // 20, 1)  # also the height of the volumes' row
    rows = [misfit, np.full((gap, count), np.nan), np.tile(volume_misfit, (gap, 1))]
    cells = np.vstack(rows if slices > 1 else rows[2:])
    whole_at = len(cells) - (gap + 1) / 2
    pixels = palette(_COLOURS)[levels(cells.T, _LIMITS)]
    pixels[np.isnan(cells.T)] = _UNJUDGED_GREY

    box = Box(70, 14, 520, 300 if slices > 1 else 110)
    axes = Axes(box, (-0.5, count - 0.5), (-0.5, len(cells) - 0.5))
    at_slice, at_volume = np.nonzero(bad_slices)
    whole = np.flatnonzero(bad_volumes)
    bad = axes.place(np.r_[at_volume, whole], np.r_[at_slice, np.full(len(whole), whole_at)])
    columns = {float(n): str(numbers[n]) for n in range(0, count, -(-count // _MOST_TICKS))}
    numbered = range(0, slices * (slices > 1), -(-slices // _MOST_TICKS))
    heights = {float(n): str(n) for n in numbered} | {whole_at: "all"}
    key_px = box.x + box.width + svg.LINE_PX
    elements = [
        svg.image(pixels, box),
        svg.lines((bad[:, None, None] + _CROSS_PX).reshape(-1, 2, 2), _BAD, stroke_width=1.5),
        *axes.scales(volume_label, "slice", columns, heights),
        *colour_key(key_px, box.y, box.height, _COLOURS, _LIMITS, "misfit / typical"),
    ]
    return Drawing(key_px + KEY_PX, box.y + box.height + 56, elements)
