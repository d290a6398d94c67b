"""Smooth fields from noisy values of unequal precision."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jmr.numerics.compute.batching import map_threads


def smooth_weighted(
    values: Float[np.ndarray, "x y z"],
    weights: Float[np.ndarray, "x y z"],
    width_voxels: Float[np.ndarray, "3"],
) -> Float[np.ndarray, "x y z"]:
    """A weighted Gaussian average, twiced: the same average of what it missed is added back.

    Twicing removes most of the bias that a slope would cause at the edge of the weighted region.
    """
    width_voxels = np.where(np.array(values.shape) > 1, width_voxels, 0)

    def blur(volume: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(volume, width_voxels, mode="constant", truncate=3.0)

    total, weighted = map_threads(blur, [weights, weights * values])
    total = np.maximum(total, np.finfo(weights.dtype).tiny)
    average = weighted / total
    return average + blur(weights * (values - average)) / total


def random_field(
    random: np.random.Generator, shape: tuple[int, ...], width_voxels: float | np.ndarray
) -> Float[np.ndarray, "..."]:
    """Smooth periodic noise of mean 0 and deviation 1."""
    field = ndimage.gaussian_filter(random.standard_normal(shape), width_voxels, mode="wrap")
    return (field - field.mean()) / field.std()
