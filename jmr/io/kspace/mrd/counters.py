"""Frames, partitions and Cartesian lines, from the counters in the readouts' headers."""

from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jmr.errors import InputError, warn
from jmr.io.kspace.mrd.header import Encoding
from jmr.io.kspace.mrd.readouts import Readouts

_FRAME_COUNTERS = ("repetition", "contrast", "phase", "set")
_WHOLE = 0.02  # of a step in k-space: above the rounding of a trajectory saved with few digits
_WEIGHTS_UNDERSHOOT = 0.01  # of the largest: weights from a formula dip just below zero
_SAME_WEIGHTS = 0.05


def frames(heads: np.ndarray, encoding: Encoding, path: Path) -> Int[np.ndarray, " readout"]:
    counters = {name: heads["idx"][name].astype(int) for name in _FRAME_COUNTERS}
    name, *others = [name for name in counters if np.ptp(counters[name])] or ["repetition"]
    frame = counters[name]
    for other in others:
        # A counter that only changes from frame to frame splits none of them.
        if np.unique([frame, counters[other]], axis=1).shape[1] > len(np.unique(frame)):
            raise InputError(
                f"The readouts of {path} count both '{name}' and '{other}', so their frames are "
                "unclear. Number the frames in 'repetition', and keep the other counters constant."
            )
    # Some converters give the count of frames as their maximum.
    if (announced := encoding.maxima.get(name, 0)) > frame.max() + 1:
        warn(
            f"The header of {path} counts '{name}' up to {announced}, but its readouts end at "
            f"{frame.max()}. The scan may have been cut short."
        )
    if frame.min() == 1:
        warn(f"'{name}' in {path} counts from 1, which was taken to be the first frame.")
        return frame - 1
    return frame


def cartesian_trajectory(
    readouts: Readouts, encoding: Encoding, path: Path
) -> Float[np.ndarray, "readout sample 2"]:
    """In cycles per encoded voxel."""
    if readouts.is_reversed:
        raise InputError(f"{path} has reversed readouts, but no trajectory. Give --trajectory.")
    heads, (nx, ny, _) = readouts.heads, encoding.encoded.matrix
    sample = heads["discard_pre"].astype(int)[:, None] + np.arange(readouts.samples.shape[2])
    kx = _from_centre(sample, heads["center_sample"][:, None], nx, "samples", path)
    line = heads["idx"]["kspace_encode_step_1"].astype(int)
    if not np.ptp(line):
        raise InputError(
            f"{path} has no trajectory, and kspace_encode_step_1 counts no lines. "
            "Give --trajectory."
        )
    centre = encoding.centres.get("kspace_encoding_step_1", int(ny) // 2)
    ky = _from_centre(line, centre, ny, "lines (kspace_encode_step_1)", path)
    return np.stack(np.broadcast_arrays(kx / nx, ky[:, None] / ny), axis=-1, dtype=np.float32)


def partitions(
    heads: np.ndarray,
    third_column: Float[np.ndarray, "readout sample"] | None,
    encoding: Encoding,
    path: Path,
) -> Int[np.ndarray, " readout"]:
    """From the trajectory's third column if that is kz, else from their counter."""
    counter, nz = heads["idx"]["kspace_encode_step_2"].astype(int), encoding.encoded.matrix[2]
    kz = None if third_column is None else _kz(third_column, counter, nz, path)
    if kz is None and not np.ptp(counter):
        return np.zeros_like(counter)
    if nz == 1:
        raise InputError(
            f"The readouts of {path} have several partitions, but the encoded matrix in its header "
            "has one. Correct the header."
        )
    if kz is not None:
        return _from_centre(_steps(kz, counter, nz, path), 0, nz, "partitions (kz)", path)
    centre = encoding.centres.get("kspace_encoding_step_2", int(nz) // 2)
    return _from_centre(counter, centre, nz, "partitions (kspace_encode_step_2)", path)


def _from_centre(
    index: np.ndarray, centre: np.ndarray | int, length: int, what: str, path: Path
) -> np.ndarray:
    """Steps from the centre of k-space, which must lie within the encoded matrix."""
    if not np.any(centre) and index.min() >= 0 and length // 2 < index.max() < length:
        warn(f"{path} gives 0 as the centre of its {what}. The middle, {length // 2}, was used.")
        centre = length // 2
    steps = index - centre
    if np.abs(steps).max() > (length + 1) // 2 or np.ptp(steps) > length:
        raise InputError(
            f"The {what} of {path} run from {steps.min()} to {steps.max()} about their centre, "
            f"beyond the encoded matrix of {length}. Correct the header."
        )
    return steps


def _kz(column: np.ndarray, counter: np.ndarray, nz: int, path: Path) -> np.ndarray | None:
    """Each readout's kz, or None if the column is constant or holds density weights."""
    spread = np.ptp(column)
    if not spread:
        return None
    could_be_weights = column.min() >= -_WEIGHTS_UNDERSHOOT * column.max()
    if could_be_weights and nz == 1:
        return None
    if np.ptp(column, axis=1).max() <= _WHOLE * spread / nz:
        return column.mean(axis=1, dtype=float)
    # Half a sphere has no negative kz either, but a stack's weights are alike in each partition.
    means = np.array([column[counter == own].mean() for own in np.unique(counter)])
    if could_be_weights and len(means) > 1 and np.ptp(means) <= _SAME_WEIGHTS * means.max():
        return None
    raise InputError(
        f"The trajectory of {path} is truly 3-D: kz changes within a readout. jmr reconstructs "
        "2-D scans and stacks. Reconstruct it elsewhere, and give the coefficients and --basis."
    )


def _steps(kz: np.ndarray, counter: np.ndarray, nz: int, path: Path) -> np.ndarray:
    """kz in whole steps. Its unit is unknown, so the counter or the least gap gives the step."""
    step = np.ptp(kz) / max(np.ptp(counter), 1)
    offsets = (kz / step - counter, kz / step + counter)
    follows_counter = np.ptp(counter) > 0 and min(map(np.ptp, offsets)) <= _WHOLE
    if not follows_counter:
        gaps = np.diff(np.unique(kz))
        step = gaps[gaps > _WHOLE * np.ptp(kz) / nz].min(initial=np.ptp(kz))
    from_lowest = (kz - kz.min()) / step
    is_even = np.abs(from_lowest - np.rint(from_lowest)).max() <= _WHOLE
    # If every other partition were skipped, the least gap would be two steps.
    if not is_even or not (follows_counter or round(from_lowest.max()) > nz // 2):
        raise InputError(
            f"The kz in the trajectory of {path} are not the {nz} evenly spaced partitions of its "
            "header. Number the partitions of a stack in kspace_encode_step_2."
        )
    # Partitions half a step off the centre only add a phase to each slice.
    return np.rint(from_lowest).astype(int) + int(np.floor(kz.min() / step + _WHOLE))
