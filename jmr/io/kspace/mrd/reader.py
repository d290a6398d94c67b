"""A scan from an ISMRMRD file."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jmr.errors import InputError, warn
from jmr.io.kspace import units
from jmr.io.kspace.bart import read_trajectory
from jmr.io.kspace.mrd import counters, geometry
from jmr.io.kspace.mrd.header import Encoding, Space, parse_encoding
from jmr.io.kspace.mrd.readouts import Readouts, read_readouts
from jmr.io.kspace.scan import KspaceScan, require_every_frame


def read_ismrmrd(
    path: Path, trajectory_path: Path | None, field_of_view_mm: tuple[float, float, float] | None
) -> KspaceScan:
    readouts = read_readouts(path)
    heads = readouts.heads
    slice_count = len(np.unique(heads["idx"]["slice"]))
    encoding = parse_encoding(readouts.xml, int(heads["encoding_space_ref"][0]), path)
    encoding = geometry.with_field_of_view(encoding, field_of_view_mm, slice_count, path)
    frame = counters.frames(heads, encoding, path)

    points = _stated_trajectory(readouts, frame, encoding, trajectory_path, path)
    third_column = points[..., 2] if points is not None and points.shape[2] > 2 else None
    partition = counters.partitions(heads, third_column, encoding, path)
    is_stack = bool(np.ptp(partition))
    _require_one_volume(is_stack, slice_count, encoding, path)
    if points is None:
        trajectory = counters.cartesian_trajectory(readouts, encoding, path)
    else:
        encoding = _with_true_resolution(encoding, path)
        usual = units.PER_VOXEL if trajectory_path is None else units.PER_FIELD_OF_VIEW
        source = trajectory_path or path
        trajectory = units.in_cycles_per_voxel(points[..., :2], _scales(encoding), usual, source)

    space, covering = geometry.map_space(encoding, is_stack)
    trajectory *= (space.voxel_mm / encoding.encoded.voxel_mm)[:2].astype(np.float32)
    grid, slices = geometry.place(heads, space, path)
    require_every_frame(frame, slices, (frame.max() + 1, slice_count), path)
    nx, ny, nz = np.maximum(covering, grid.shape).tolist()
    return KspaceScan(
        path=path,
        samples=readouts.samples,
        trajectory=trajectory,
        frame=frame,
        partition=partition,
        slice=slices,
        is_stack=is_stack,
        noise=readouts.noise,
        grid=grid,
        encoded_shape=(nx, ny, nz),
    )


def _stated_trajectory(
    readouts: Readouts, frame: np.ndarray, encoding: Encoding, given: Path | None, path: Path
) -> Float[np.ndarray, "readout sample column"] | None:
    """The file's own or the given one, in its own unit. None if the scan is Cartesian."""
    columns = readouts.trajectory.shape[2]
    if columns and given is not None:
        raise InputError(f"{path} holds its own trajectory. Leave out --trajectory.")
    if columns in (2, 3, 4):  # weights may follow kx and ky, or kx, ky and kz
        return readouts.trajectory
    if columns:
        raise InputError(
            f"The trajectory of {path} has {columns} columns. Write kx, ky, and perhaps kz or "
            "density weights."
        )
    if given is not None:
        return _given_trajectory(readouts, frame, given, path)
    if encoding.trajectory_type != "cartesian":
        raise InputError(
            f"{path} is a scan of the type '{encoding.trajectory_type}', but holds no trajectory. "
            "Give --trajectory."
        )
    return None


def _given_trajectory(
    readouts: Readouts, frame: Int[np.ndarray, " readout"], given: Path, path: Path
) -> Float[np.ndarray, "readout sample 3"]:
    """BART's arms go to readouts by kspace_encode_step_1, or else one each in the file's order."""
    points = read_trajectory(given)
    averages, slices, frames, arms, _, length = points.shape
    index, count = readouts.heads["idx"], len(frame)
    line = index["kspace_encode_step_1"].astype(int)
    arm = None
    if np.array_equal(np.unique(line), np.arange(arms)):
        arm = line
    elif frames == 1 and arms == count:
        arm = np.arange(count)
    elif frames > 1 and arms == 1 and np.unique([frame, line], axis=1).shape[1] == frames:
        arm = np.zeros(count, int)

    sample = np.arange(readouts.samples.shape[2])[None]
    if (readouts.heads["number_of_samples"] == length).all():  # it has the discarded samples too
        sample = sample + readouts.heads["discard_pre"][:, None]
    elif length != sample.size:
        arm = None
    if arm is None or averages * slices > 1 or frames not in (1, frame.max() + 1):
        raise InputError(
            f"The trajectory {given} has {length} samples, {arms} arms and {frames} frames, but "
            f"{path} has {count} readouts of {sample.size} samples in {frame.max() + 1} frames. "
            "Give one arm for each readout, or for each value of kspace_encode_step_1."
        )
    return points[0, 0].swapaxes(2, 3)[frame[:, None] % frames, arm[:, None], sample]


def _require_one_volume(is_stack: bool, slice_count: int, encoding: Encoding, path: Path) -> None:
    if is_stack and slice_count > 1:
        raise InputError(f"{path} holds {slice_count} slabs. Save each in its own file.")
    # Some converters count a 2-D scan's slices in the matrix.
    if not is_stack and (nz := encoding.encoded.matrix[2]) not in (1, slice_count):
        raise InputError(
            f"The header of {path} announces {nz} partitions, but its readouts have one. Number "
            "them in kspace_encode_step_2, or correct the header."
        )


def _with_true_resolution(encoding: Encoding, path: Path) -> Encoding:
    """Some converters put the numbers of samples and arms into a non-Cartesian encoded matrix.

    It then says nothing of the resolution, as shows in voxels of another shape than the maps'.
    """
    encoded, voxel_mm = encoding.encoded, encoding.reconstructed.voxel_mm
    ratio_x, ratio_y, _ = encoded.voxel_mm / voxel_mm
    if encoding.trajectory_type == "cartesian" or abs(ratio_x / ratio_y - 1) <= geometry.SAME_SIZE:
        return encoding
    warn(
        f"The encoded matrix of {path}, {encoded.matrix[0]}×{encoded.matrix[1]}, does not go with "
        f"its reconstructed voxels of {voxel_mm[0]:.3g}×{voxel_mm[1]:.3g} mm. The trajectory was "
        "taken to resolve those."
    )
    matrix, size_mm = encoded.matrix.copy(), encoded.field_of_view_mm.copy()
    matrix[:2] = np.maximum(np.rint(size_mm / voxel_mm)[:2], 1)
    size_mm[:2] = (matrix * voxel_mm)[:2]
    return replace(encoding, encoded=Space(matrix, size_mm))


def _scales(encoding: Encoding) -> units.Scales:
    """To cycles per encoded voxel. With oversampling, there are two fields of view to count in."""
    voxel_mm = encoding.encoded.voxel_mm[:2]
    scales = units.unit_scales(encoding.encoded.matrix[:2], voxel_mm)
    size_mm = encoding.reconstructed.field_of_view_mm[:2]
    return scales | {"cycles per reconstructed field of view": voxel_mm / size_mm}
