"""The motion of a whole series: a reference, what it can show, and every frame's pose."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from jmr.errors import InputError
from jmr.numerics.compute.batching import map_threads
from jmr.numerics.compute.precision import single
from jmr.numerics.solution import Progress, reported, silent
from jmr.scan.registration.patches import Patches, Reference, fit_pose, read_patches
from jmr.scan.registration.placement import place_patches
from jmr.scan.registration.poses import Motion, relative_to

_OPENING_FRAMES = 5
_LEAST_CONTRAST_TO_NOISE = 3.0
"""In squared slopes. Along a direction with less, a frame would follow the reference's noise."""
_LEAST_LIKENESS = 0.5
"""Of the typical frame's correlation with the reference."""


@dataclass(frozen=True)
class _Scale:
    patches: Patches
    reference: Reference
    directions: Float[Array, "6 6"]


def find_motion(
    series: Float[np.ndarray, "x y z frame"],
    voxel_size_mm: Float[np.ndarray, "3"] | tuple[float, ...],
    *,
    slice_axis: int = 2,
    progress: Progress = silent,
) -> Motion:
    """Each frame's rigid motion from the first that can be aligned.

    Brightness may change from frame to frame, and differently in each region and slice. A motion
    that the image cannot show, such as one out of a single slice, is taken to be zero.
    """
    size_mm = np.asarray(voxel_size_mm, float)
    if series.ndim != 4 or size_mm.shape != (3,) or not (size_mm > 0).all():
        raise InputError("Give a series with the axes x, y, z, frame, and three voxel sizes.")
    frames = _as_frames(series)
    reference, noise = _reference_and_noise(frames)
    aligned = np.array([frame.any() for frame in frames])
    blank = ((frames == reference) | ~aligned[:, None, None, None]).all(axis=0)
    scales = [
        _scale(
            place_patches(reference, blank, size_mm, slice_axis, coarse=coarse), reference, noise
        )
        for coarse in (True, False)
    ]

    def follow(frame: np.ndarray) -> tuple[np.ndarray, float]:
        pose, correlations = np.zeros(6, np.float32), 0
        for own in scales:
            pose, correlations = fit_pose(own.patches, own.reference, own.directions, frame, pose)
        return np.asarray(pose, float), float(np.mean(np.asarray(correlations)))

    found = reported(map_threads(follow, list(frames)), progress, "Finding the motion", len(frames))
    poses, likeness = map(np.array, zip(*found, strict=True))
    if np.any(scales[-1].directions):
        aligned &= likeness >= _LEAST_LIKENESS * np.median(likeness[aligned])
    if aligned.any():
        poses = relative_to(poses, poses[aligned][0])
    return Motion(
        poses=poses * aligned[:, None],
        aligned=aligned,
        shape=series.shape[:3],
        voxel_size_mm=size_mm,
    )


def _as_frames(series: np.ndarray) -> Float[np.ndarray, "frame x y z"]:
    """Finite, and at most one in size."""
    frames = np.array(np.moveaxis(series, 3, 0), np.float32, order="C")
    frames[~np.isfinite(frames)] = 0
    frames /= max(frames.max(), -frames.min()) or 1
    return frames


def _reference_and_noise(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The most typical of the opening frames, and the difference of two calm ones over √2."""
    sample = frames.reshape(len(frames), -1)[:, :: frames[0].size // 50_000 | 1]
    filled = np.flatnonzero(sample.any(axis=1))
    if len(filled) < 2:
        return frames[0], frames[0]
    opening = sample[filled[:_OPENING_FRAMES]]
    typical = filled[np.abs(opening - np.median(opening, axis=0)).sum(axis=1).argmin()]
    changes = np.square(np.diff(sample[filled], axis=0)).sum(axis=1)
    calm = np.argsort(changes)[len(changes) // 4]
    return frames[typical], (frames[filled[calm + 1]] - frames[filled[calm]]) * 0.5**0.5


def _scale(patches: Patches, reference: np.ndarray, noise: np.ndarray) -> _Scale:
    """With the directions along which the reference shows a motion."""
    seen, of_noise = (read_patches(patches, volume) for volume in (reference, noise))
    values = np.asarray(seen.values, float)
    lengths = np.linalg.norm(values, axis=1, keepdims=True) + 1e-10
    values /= lengths
    radius_mm = np.sqrt(np.square(patches.points_mm).sum(axis=0).mean()) + 1e-6
    units = float(np.min(patches.step_mm)) * np.repeat([1, 1 / radius_mm], 3)

    def beyond_gain(slopes: Array) -> np.ndarray:
        own = np.asarray(slopes) * units[:, None, None] * np.asarray(patches.is_used)[:, None]
        return own - values * (own * values).sum(axis=2, keepdims=True)

    slopes, noise_slopes = beyond_gain(seen.slopes), beyond_gain(of_noise.slopes)
    contrast, scatter = (np.tensordot(own, own, ((1, 2), (1, 2))) for own in (slopes, noise_slopes))
    # Directions in the order of their contrast over noise, and then at right angles to each other.
    ratios, basis = linalg.eigh(contrast, scatter + (1e-6 * contrast.trace() + 1e-20) * np.eye(6))
    shown = np.linalg.qr(basis[:, ::-1])[0] * (ratios[::-1] > _LEAST_CONTRAST_TO_NOISE)
    return _Scale(
        patches,
        Reference(single(values), single(np.tensordot(shown.T, slopes, 1) / lengths)),
        single(units[:, None] * shown),
    )
