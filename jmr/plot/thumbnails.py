"""Small pictures of many maps, without the cost of a figure for each."""

import io

import numpy as np
from jaxtyping import Float
from matplotlib.image import imsave

from jmr.plot.anatomy import lines_of_sight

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
    top, buffer = np.quantile(plane[plane != 0], 0.99) if plane.any() else 1, io.BytesIO()
    imsave(buffer, plane[np.ix_(across, up)].T, 0, max(top, 1e-30), "gray", "png", "lower")
    return buffer.getvalue()
