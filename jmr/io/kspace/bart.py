"""A non-Cartesian scan in BART's arrays: one of k-space, and one of its trajectory."""

import math
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jmr.errors import InputError, warn
from jmr.io.kspace import units
from jmr.io.kspace.cfl import describe_shape, read_cfl
from jmr.io.kspace.scan import KspaceScan, require_every_frame, require_finite, unplaced_grid

# The meanings of BART's dimensions. Frames are echoes (5) to its subspace tools, else time (10).
_COORDINATE, _SAMPLE, _ARM, _COIL, _ECHO, _TIME, _SLICE, _AVERAGE = 0, 1, 2, 3, 5, 10, 13, 14
_WHOLE = 0.01  # of a step in k-space: far above float32's rounding
_NORMALISED_REACH = 3.2  # up to π, a trajectory is normalised, since no scan is 6 voxels wide
_ROUND = 1.1  # an area whose radius is within a tenth of its reach along the axes is a disc
_WIDEST_STEP = 1.5  # readouts are sampled at the Nyquist rate, a step of 1, or faster


def read_bart(
    path: Path,
    trajectory_path: Path | None,
    matrix: tuple[int, int] | None,
    field_of_view_mm: tuple[float, float, float] | None,
) -> KspaceScan:
    stored = read_cfl(path, "k-space")
    if stored.shape[_COORDINATE] != 1:
        raise InputError(
            f"{path} has the dimensions {describe_shape(stored)}, like an image, a trajectory or "
            "k-space on a grid. Give readouts, as [1, sample, arm, coil, 1, frame]."
        )
    if trajectory_path is None:
        raise InputError(f"{path} does not say where its samples lie. Give --trajectory.")
    samples = _by_meaning(stored, _COIL, path)
    require_finite(samples, "samples", path)
    points = read_trajectory(trajectory_path)
    lengths = zip(points.shape[:4], samples.shape[:4], strict=True)
    if points.shape[-1] != samples.shape[-1] or any(own not in (1, n) for own, n in lengths):
        raise InputError(
            f"The trajectory {trajectory_path} has {_describe(points)}, but {path} has "
            f"{_describe(samples)}. Give the trajectory that belongs to this scan."
        )

    is_acquired = _acquired(samples, path)
    _, slices, frame, _ = np.nonzero(is_acquired)
    points = np.broadcast_to(points, samples.shape[:4] + points.shape[4:])[is_acquired]
    partition = _partitions(points[:, 2], trajectory_path)
    depth = samples.shape[1]
    if is_stack := bool(partition.any()):
        if depth > 1 and not _slices_are_partitions(slices, partition):
            raise InputError(f"{path} holds {depth} slabs, in dimension 13. Give one at a time.")
        slices = np.zeros_like(slices)
        depth = int(max(-2 * partition.min(), 2 * partition.max() + 1))
    require_every_frame(frame, slices, (samples.shape[2], 1 if is_stack else depth), path)

    in_plane = np.ascontiguousarray(points[:, :2].swapaxes(1, 2))
    units.require_centred(in_plane.reshape(-1, 2), trajectory_path)
    shape = (*(matrix or _matrix_from_reach(in_plane, trajectory_path)), depth)
    voxel_mm = None if field_of_view_mm is None else np.divide(field_of_view_mm, shape)
    trajectory = _in_cycles_per_voxel(in_plane, np.array(shape[:2]), voxel_mm, trajectory_path)
    if voxel_mm is None:
        warn(f"{path} has no geometry, so its voxels were taken to be 1 mm. Give --field-of-view.")
    return KspaceScan(
        path=path,
        samples=samples[is_acquired],
        trajectory=trajectory,
        frame=frame,
        partition=partition,
        slice=slices,
        is_stack=is_stack,
        noise=None,
        grid=unplaced_grid(shape, np.ones(3) if voxel_mm is None else voxel_mm),
        encoded_shape=shape,
    )


def read_trajectory(path: Path) -> Float[np.ndarray, "average slice frame arm 3 sample"]:
    stored = read_cfl(path, "trajectory")
    require_finite(stored, "trajectory", path)
    if stored.shape[_COORDINATE] != 3 or np.imag(stored).any():
        raise InputError(
            f"{path}, of dimensions {describe_shape(stored)}, is no trajectory. Give real kx, ky "
            "and kz, as [3, sample, arm, 1, 1, frame]."
        )
    return _by_meaning(np.real(stored), _COORDINATE, path)


def _by_meaning(array: np.ndarray, inner: int, path: Path) -> np.ndarray:
    """The axes average, slice, frame, arm, `inner` and sample."""
    frame = _ECHO if array.shape[_ECHO] > 1 else _TIME
    order = (_AVERAGE, _SLICE, frame, _ARM, inner, _SAMPLE)
    others = [axis for axis in range(array.ndim) if axis not in order]
    if used := [axis for axis in others if array.shape[axis] > 1]:
        raise InputError(
            f"{path} has the dimensions {describe_shape(array)}, of which jmr cannot use number "
            f"{used[0]}. Put the frames into dimension 5 or 10, and slices into 13."
        )
    return array.transpose(*order, *others).squeeze(tuple(range(len(order), array.ndim)))


def _describe(array: np.ndarray) -> str:
    averages, slices, frames, arms, _, samples = array.shape
    more = f", {averages} averages" * (averages > 1) + f", {slices} slices" * (slices > 1)
    return f"{samples} samples, {arms} arms{more} and {frames} frames"


def _acquired(samples: np.ndarray, path: Path) -> np.ndarray:
    """Which readouts were acquired. To BART, k-space that is zero in every coil was not."""
    has_signal = np.asarray(samples.any(axis=-2))
    is_acquired = np.asarray(has_signal.any(axis=-1))
    if not is_acquired.any():
        raise InputError(f"{path} holds only zeros. Export it again.")
    if zeros := np.count_nonzero(~has_signal[is_acquired]):
        warn(
            f"{zeros:,} samples within the readouts of {path} are zero in every coil, and were "
            "taken as measured. If they are padding, cut them off."
        )
    return is_acquired


def _partitions(kz: Float[np.ndarray, "readout sample"], path: Path) -> Int[np.ndarray, " readout"]:
    if np.ptp(kz, axis=1).max() > _WHOLE:
        raise InputError(
            f"The trajectory {path} is truly 3-D: kz changes within a readout. jmr reconstructs "
            "2-D scans and stacks. Reconstruct it elsewhere, and give the coefficients and --basis."
        )
    partition = np.rint(kz[:, 0]).astype(int)
    is_centred = not partition.any() or partition.min() < 0 <= partition.max()
    if np.abs(kz[:, 0] - partition).max() > _WHOLE or not is_centred:
        raise InputError(
            f"In the trajectory {path}, kz runs from {kz.min():.4g} to {kz.max():.4g}. Write whole "
            "numbers around 0 for a stack, and 0 for a 2-D scan."
        )
    return partition


def _slices_are_partitions(slices: np.ndarray, partition: np.ndarray) -> bool:
    """Whether the dimension of slices only lists one stack's partitions."""
    return len(np.unique(np.stack([slices, partition]), axis=1).T) == len(np.unique(slices))


def _matrix_from_reach(
    trajectory: Float[np.ndarray, "readout sample 2"], path: Path
) -> tuple[int, int]:
    """The least even matrix that holds the trajectory."""
    reach = units.axis_reach(trajectory.reshape(-1, 2))
    if reach.max() <= _NORMALISED_REACH:
        raise InputError(
            f"The trajectory {path} reaches only {reach.max():.4g}, so it is not in BART's "
            f"{units.PER_FIELD_OF_VIEW}. Give --matrix."
        )
    radius = np.hypot(trajectory[..., 0], trajectory[..., 1]).max()
    if radius < _ROUND * reach.min():  # few arms may not end on an axis
        reach[:] = radius
    nx, ny = (2 * math.ceil(own - _WHOLE) for own in reach)
    steps = np.linalg.norm(np.diff(trajectory[0], axis=0), axis=-1)
    if steps.size and (step := np.median(steps)) > _WIDEST_STEP:
        warn(
            f"The samples of {path} lie {step:.3g} apart, so it may not be in "
            f"{units.PER_FIELD_OF_VIEW}. If {nx}×{ny} is wrong, give --matrix and --field-of-view."
        )
    return nx, ny


def _in_cycles_per_voxel(
    trajectory: np.ndarray, matrix: np.ndarray, voxel_mm: np.ndarray | None, path: Path
) -> np.ndarray:
    reach = units.axis_reach(trajectory.reshape(-1, 2))
    # As with BART, a matrix that is larger than the trajectory needs only interpolates.
    if reach.max() > _NORMALISED_REACH and (reach / matrix).max() <= units.FURTHEST_REACH:
        return trajectory / matrix.astype(np.float32)
    scales = units.unit_scales(matrix, None if voxel_mm is None else voxel_mm[:2])
    return units.in_cycles_per_voxel(trajectory, scales, units.PER_FIELD_OF_VIEW, path)
