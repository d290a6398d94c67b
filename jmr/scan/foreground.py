"""Telling an object from the dark background around it."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

_LEVEL_BELOW_BRIGHT = 0.2
_SMALLEST_PART = 0.01


def otsu_threshold(values: Float[np.ndarray, "..."]) -> float:
    """The level that splits the values into two classes of least variance."""
    counts, edges = np.histogram(values, bins=256)
    below = np.cumsum(counts, dtype=np.float64)[:-1]
    moments = np.cumsum(counts * (edges[:-1] + edges[1:]) / 2)
    separation = (moments[-1] * below / values.size - moments[:-1]) ** 2
    return float(edges[1 + np.argmax(separation / np.maximum(below * (values.size - below), 1))])


def foreground(intensity: Float[np.ndarray, "x y z"]) -> Bool[np.ndarray, "x y z"]:
    """Voxels well above the background, without specks and with holes filled.

    An image with no dark background is all foreground. This is not brain extraction.
    """
    intensity = np.nan_to_num(np.abs(intensity), nan=0, posinf=0).astype(np.float64)
    if not intensity.any():
        return np.zeros(intensity.shape, bool)
    # Clipping stops a few very bright voxels from forming the bright class alone.
    clipped = np.minimum(intensity, np.quantile(intensity[intensity > 0], 0.995))
    bright = np.median(clipped[clipped >= min(otsu_threshold(clipped), clipped.max())])
    found = largest_part(intensity > _LEVEL_BELOW_BRIGHT * bright, _SMALLEST_PART)
    return np.reshape(ndimage.binary_fill_holes(found.squeeze()), intensity.shape)  # pyright: ignore[reportCallIssue, reportArgumentType]


def dilated(mask: Bool[np.ndarray, "x y z"], voxels: int) -> Bool[np.ndarray, "x y z"]:
    return np.asarray(ndimage.binary_dilation(mask, iterations=voxels))


def largest_part(mask: Bool[np.ndarray, "x y z"], share: float = 1.0) -> Bool[np.ndarray, "x y z"]:
    """The connected parts that have at least `share` of the largest one's voxels."""
    labels, _ = ndimage.label(mask, np.ones((3, 3, 3)))  # pyright: ignore[reportGeneralTypeIssues]
    sizes = np.bincount(labels.ravel(), mask.ravel())
    return mask & (sizes >= share * sizes.max())[labels]
