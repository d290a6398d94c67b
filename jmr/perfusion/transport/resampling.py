"""Resampling along one axis."""

import numpy as np
from jaxtyping import Float

_LOBES = 3


def lanczos_matrix(
    positions: Float[np.ndarray, " new"], length: int
) -> Float[np.ndarray, "new old"]:
    """Interpolates `length` samples at fractional indices. The ends keep their slope."""
    taps = np.floor(positions)[:, None].astype(int) + np.arange(1 - _LOBES, _LOBES + 1)
    distance = positions[:, None] - taps
    weights = np.sinc(distance) * np.sinc(distance / _LOBES)
    edge = np.clip(taps, 0, length - 1)
    matrix, rows = np.zeros((len(positions), length)), np.arange(len(positions))[:, None]
    np.add.at(matrix, (rows, edge), 2 * weights)
    np.add.at(matrix, (rows, np.clip(2 * edge - taps, 0, length - 1)), -weights)
    return matrix / matrix.sum(axis=1, keepdims=True)
