"""Resampling along one axis."""

import numpy as np
from jaxtyping import Float

from jmr.gaps import filled_from_nearest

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


def upsampled(
    frames: np.ndarray, mask: np.ndarray, axis: int, factor: int
) -> tuple[np.ndarray, np.ndarray]:
    """Lanczos interpolation between the slices, which themselves stay as they are."""
    if factor == 1:
        return frames, mask
    positions = np.arange(factor * (mask.shape[axis] - 1) + 1) / factor
    # Beyond the mask, the nearest value inside keeps the edge from ringing.
    frames = filled_from_nearest(frames, mask)
    matrix = lanczos_matrix(positions, mask.shape[axis]).astype(np.float32)
    frames = np.moveaxis(np.tensordot(matrix, frames, (1, axis + 1)), 0, axis + 1)
    below = np.take(mask, np.floor(positions).astype(int), axis)
    above = np.take(mask, np.ceil(positions).astype(int), axis)
    return frames * (below & above), below & above
