"""How far the head moved during a series, to first order. Nothing is realigned."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import ndimage
from scipy.spatial import distance

from jmr.numerics.compute.batching import map_threads, pad_to
from jmr.scan.checks import Check

_MOST_VOXELS = 0.5
_COARSE_VOXELS = 32
"""Frames are binned to about this many voxels a side, which widens the range that is linear."""
_RIDGE = 1.0
_FRAMES_AT_ONCE = 8  # few enough that a copy of them costs no memory


def motion_check(
    series: Float[np.ndarray, "x y z frame"],
    size_mm: np.ndarray,
    used: Bool[np.ndarray, " frame"] | None = None,
) -> Check:
    moved_mm = largest_displacement_mm(series, size_mm, used)
    return Check.of(
        "motion",
        moved_mm <= _MOST_VOXELS * size_mm.min(),
        moved_mm,
        f"The head moved by up to about {moved_mm:.2g} mm.",
        "That is over half a voxel, and mixes vessels with the tissue beside them. Choose a still "
        "stretch with --frames.",
    )


def largest_displacement_mm(
    series: Float[np.ndarray, "x y z frame"],
    size_mm: np.ndarray,
    used: Bool[np.ndarray, " frame"] | None = None,
) -> float:
    """Between any two of the `used` frames, as the root mean square over the head.

    A rigid motion adds the mean image's slopes to a frame, in proportion to its six parameters.
    """
    factors = np.clip(np.array(series.shape[:3]) // _COARSE_VOXELS, 1, None)
    numbers = np.arange(series.shape[3]) if used is None else np.flatnonzero(used)
    if len(numbers) < 2:
        return 0.0
    frames = _coarse_frames(series, numbers, factors)
    frames /= max(frames.max(), -frames.min()) + 1e-30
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

    frames -= mean.astype(np.float32)
    changes = frames.reshape(len(frames), -1)
    gram, moments = design.T @ design, changes @ design.astype(np.float32)
    explained = np.sum(moments @ np.linalg.pinv(gram, rcond=1e-10) * moments)
    unexplained = max(np.vecdot(changes, changes).sum(dtype=np.float64) - explained, 0) / len(
        frames
    )
    # An image whose slopes are fainter than its noise says nothing of motion.
    ridge = _RIDGE * unexplained / step_mm.mean() ** 2 * np.diag(6 * [1] + 2 * [0])
    poses_mm = (moments @ np.linalg.pinv(gram + ridge, rcond=1e-10))[:, :6]
    return float(distance.pdist(poses_mm).max())


def _coarse_frames(
    series: Float[np.ndarray, "x y z frame"], numbers: np.ndarray, factors: np.ndarray
) -> Float[np.ndarray, "used coarse_x coarse_y coarse_z"]:
    """Binned, and then averaged over three bins along each axis."""
    filters = tuple(map(_coarsening, series.shape[:3], factors.tolist()))
    frames = np.empty((len(numbers), *(len(own) for own in filters)), np.float32)

    def fill(start: int) -> None:
        own = numbers[start : start + _FRAMES_AT_ONCE]
        # A file's frames lie one after another, with x running fastest.
        block = pad_to(series.T[own].astype(np.float32, copy=False), _FRAMES_AT_ONCE)
        frames[start : start + len(own)] = np.asarray(filter_frames(block, filters))[: len(own)]

    list(map_threads(fill, range(0, len(numbers), _FRAMES_AT_ONCE)))
    return frames


def _coarsening(length: int, factor: int) -> Float[np.ndarray, "coarse fine"]:
    bins = np.arange(length) // factor == np.arange(length // factor)[:, None]
    return ndimage.uniform_filter1d((bins / factor).astype(np.float32), 3, axis=0)


@jax.jit
def filter_frames(
    frames: Float[Array, "frame z y x"], filters: tuple[Array, ...]
) -> Float[Array, "frame coarse_x coarse_y coarse_z"]:
    # In the order in which the axes are stored, this takes half the time of one contraction.
    for axes, own in zip(("ax,fzyx->fzya", "by,fzya->fzba", "cz,fzba->fabc"), filters, strict=True):
        frames = jnp.einsum(axes, own, frames, precision="highest")
    return frames
