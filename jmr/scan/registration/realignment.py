"""Putting the frames of a series back where the head started.

A frame is explained as a moved volume. That volume starts as a still image of the head, and gains
what the frame shows beyond it. So the anatomy is as sharp in a frame that moved as in one that did
not, and tissue that has left the scan takes its neighbour's change, and not its brightness.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage

from jmr.errors import InputError
from jmr.numerics.compute.batching import map_threads
from jmr.numerics.operators.splines import affine_resampled
from jmr.numerics.solution import Progress, reported, silent
from jmr.scan.registration.poses import Motion

_STILL_FRAMES = 7
_DARK = 0.1
"""Of the bright tissue's signal. Below it, a change is no longer taken to be in proportion."""
_LEAST_SHARE = 0.2
"""Of the nearest measured magnitude. A spline would swing below zero in a dark vessel."""

resampled = jax.jit(affine_resampled)


def undo_motion(
    series: Float[np.ndarray, "x y z frame"],
    motion: Motion,
    *,
    magnitudes: bool = True,
    progress: Progress = silent,
) -> Float[np.ndarray, "x y z frame"]:
    """In float32. Frames that are not aligned, and values that were not measured, stay as they are.

    `magnitudes` change in proportion to their size, and stay above zero. A CT's values do neither.
    """
    if series.shape != (*motion.shape, len(motion.aligned)):
        raise InputError(f"The motion was not found in a series of the shape {series.shape}.")
    frames = np.array(np.moveaxis(series, 3, 0), np.float32, order="C")
    numbers, is_blank = np.flatnonzero(motion.aligned).tolist(), np.ones(motion.shape, bool)
    for number in numbers:
        is_blank &= (frames[number] == frames[numbers[0]]) | ~np.isfinite(frames[number])
    if is_blank.all():
        return np.moveaxis(frames, 0, 3)
    # What a mask or the scanner has blanked does not move, so its edge must not be resampled.
    nearest = _nearest_outside(is_blank, motion.voxel_size_mm)
    forth = motion.transforms()
    forth, back = (own[:, :3].astype(np.float32) for own in (forth, np.linalg.inv(forth)))

    def finite(number: int, fill: np.ndarray | float) -> np.ndarray:
        frame = frames[number].take(nearest)
        return np.where(np.isfinite(frame), frame, fill)

    def roughly(number: int) -> np.ndarray:
        return np.asarray(resampled(finite(number, 0), forth[number]))

    still = np.median(list(map_threads(roughly, numbers[:_STILL_FRAMES])), axis=0)
    dark = np.float32(_DARK * np.quantile(np.abs(still), 0.95) or 1)

    def put_back(number: int) -> None:
        expected = np.asarray(resampled(still, back[number]))
        frame = finite(number, expected)
        share = (frame - expected) / (np.abs(expected) + dark if magnitudes else 1)
        change = np.asarray(resampled(share, forth[number]))
        volume = still + change * (np.abs(still) + dark if magnitudes else 1)
        # Interpolation has blurred the change. What the result leaves of the frame restores that.
        left = frame - np.asarray(resampled(volume, back[number]))
        volume = _sharpened(jnp.asarray(volume), resampled(left, forth[number]), forth[number])
        if magnitudes:
            volume = _without_undershoot(volume, frame, forth[number])
        np.copyto(frames[number], volume, where=np.isfinite(frames[number]) & ~is_blank)

    reported(map_threads(put_back, numbers), progress, "Undoing the motion", len(numbers))
    return np.moveaxis(frames, 0, 3)


def _nearest_outside(region: np.ndarray, size_mm: np.ndarray) -> np.ndarray:
    """For each voxel, the flat index of the nearest that is not in the region."""
    if not region.any():
        return np.arange(region.size).reshape(region.shape)
    indices = ndimage.distance_transform_edt(region, size_mm, False, return_indices=True)
    return np.asarray(np.ravel_multi_index(tuple(np.asarray(indices)), region.shape))


def _sources(shape: tuple[int, ...], transform: Array) -> list[Array]:
    x, y, z = jnp.indices(shape, sparse=True)
    return [row[0] * x + row[1] * y + row[2] * z + row[3] for row in transform]


@jax.jit
def _sharpened(volume: Array, detail: Array, transform: Array) -> Array:
    """The detail fades out within half a voxel beyond the scan."""
    for place, length in zip(_sources(volume.shape, transform), volume.shape, strict=True):
        detail *= jnp.clip(1 + 2 * jnp.minimum(place, length - 1 - place), 0, 1)
    return detail + volume


@jax.jit
def _without_undershoot(volume: Array, frame: Array, transform: Array) -> Array:
    nearest = [jnp.round(place).astype(jnp.int32) for place in _sources(volume.shape, transform)]
    measured = frame.at[tuple(jnp.maximum(own, 0) for own in nearest)].get(mode="clip")
    # A voxel that went quite dark must not come out as merely very faint.
    return jnp.where(measured > 0, jnp.maximum(volume, _LEAST_SHARE * measured), measured)
