"""Resampling along one axis."""

import numpy as np
from jaxtyping import Float

_LOBES = 3


def lanczos_matrix(
    positions: Float[np.ndarray, " new"], length: int
) -> Float[np.ndarray, "new old"]:
    """Interpolates `length` samples at fractional indices, mirroring them at the ends."""
    taps = np.floor(positions)[:, None].astype(int) + np.arange(1 - _LOBES, _LOBES + 1)
    distance = positions[:, None] - taps
    weights = np.sinc(distance) * np.sinc(distance / _LOBES)
    mirrored = length - 1 - np.abs(taps % max(2 * length - 2, 1) - (length - 1))
    matrix = np.zeros((len(positions), length))
    np.add.at(matrix, (np.arange(len(positions))[:, None], mirrored), weights)
    return matrix / matrix.sum(axis=1, keepdims=True)
