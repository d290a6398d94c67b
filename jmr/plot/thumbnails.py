"""Small pictures of many maps."""

import numpy as np
from jaxtyping import Float

from jmr.plot.anatomy import lines_of_sight
from jmr.plot.drawing.colours import levels, palette
from jmr.plot.drawing.svg import png_of

_PIXELS = 160


def thumbnail_png(volume: Float[np.ndarray, "x y z"], size_mm: np.ndarray) -> bytes:
    """The fullest slice of an upright volume, in grey up to its 99th percentile."""
    normal = lines_of_sight(volume.shape)[0]
    planes = np.moveaxis(volume, normal, 0)
    plane = planes[np.count_nonzero(planes, axis=(1, 2)).argmax()]
    sides_mm = np.delete(size_mm, normal) * plane.shape
    pixels = np.ceil(_PIXELS * sides_mm / sides_mm.max()).astype(int)
    across = np.arange(pixels[0]) * plane.shape[0] // pixels[0]
    up = np.arange(pixels[1]) * plane.shape[1] // pixels[1]
    top = float(np.quantile(plane[plane != 0], 0.99)) if plane.any() else 1.0
    return png_of(palette("gray")[levels(plane[np.ix_(across, up)], (0, max(top, 1e-30)))])
