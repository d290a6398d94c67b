"""How far the head moved during a series, to first order. Nothing is realigned."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage
from scipy.spatial import distance

from jmr.scan.checks import Check

_MOST_VOXELS = 0.5
_COARSE_VOXELS = 32
"""Frames are binned to about this many voxels a side, which widens the range that is linear."""
_RIDGE = 1.0


def motion_check(series: Float[np.ndarray, "x y z frame"], size_mm: np.ndarray) -> Check:
    moved_mm = largest_displacement_mm(series, size_mm)
    return Check.of(
        "motion",
        moved_mm <= _MOST_VOXELS * size_mm.min(),
        moved_mm,
        f"The head moved by up to about {moved_mm:.2g} mm.",
        "That is over half a voxel, and mixes vessels with the tissue beside them. Choose a still "
        "stretch with --frames.",
    )


def largest_displacement_mm(series: Float[np.ndarray, "x y z frame"], size_mm: np.ndarray) -> float:
    """Between any two frames, as the root mean square over the head.

    A rigid motion adds the mean image's slopes to a frame, in proportion to its six parameters.
    """
    factors = np.clip(np.array(series.shape[:3]) // _COARSE_VOXELS, 1, None)
    frames = np.stack([_coarse(series[..., at], factors) for at in range(series.shape[3])])
    frames /= np.abs(frames).max() + 1e-30
    mean, step_mm = frames.mean(axis=0, dtype=np.float64), size_mm * factors
    slopes = np.column_stack(
        [
            (np.gradient(mean, step_mm[axis], axis=axis) if length > 1 else 0 * mean).ravel()
            for axis, length in enumerate(mean.shape)
        ]
    )
    weights = np.abs(mean).ravel() + 1e-30
    places_mm = np.indices(mean.shape).reshape(3, -1).T * step_mm
    places_mm -= np.average(places_mm, axis=0, weights=weights)
    radius_mm = np.sqrt(2 / 3 * np.average(np.sum(places_mm**2, axis=1), weights=weights))
    turns = np.cross(places_mm, slopes) / (radius_mm + 1e-30)
    design = np.column_stack([slopes, turns, mean.ravel(), np.ones(mean.size)])

    changes = (frames - mean.astype(np.float32)).reshape(len(frames), -1)
    gram, moments = design.T @ design, changes @ design.astype(np.float32)
    explained = np.sum(moments @ np.linalg.pinv(gram, rcond=1e-10) * moments)
    unexplained = max(np.square(changes).sum(dtype=np.float64) - explained, 0) / len(frames)
    # An image whose slopes are fainter than its noise says nothing of motion.
    ridge = _RIDGE * unexplained / step_mm.mean() ** 2 * np.diag(6 * [1] + 2 * [0])
    poses_mm = (moments @ np.linalg.pinv(gram + ridge, rcond=1e-10))[:, :6]
    return float(distance.pdist(poses_mm).max())


def _coarse(frame: np.ndarray, factors: np.ndarray) -> np.ndarray:
    for axis, factor in enumerate(factors):
        whole = frame.shape[axis] // factor * factor
        parts = [np.moveaxis(frame, axis, 0)[first:whole:factor] for first in range(factor)]
        frame = np.moveaxis(np.mean(parts, axis=0, dtype=np.float32), 0, axis)
    return ndimage.uniform_filter(frame, 3)
