"""Raw k-space, in one convention whatever file it came from."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Complex64, Float32, Int

from jmr.errors import InputError
from jmr.io.images.grid import Grid


@dataclass(frozen=True, kw_only=True, eq=False)
class KspaceScan:
    """Readouts of a 2-D scan, of several slices, or of a stack that is Cartesian along kz.

    With (nx, ny, nz) the `encoded_shape`, and a coil's image on it, a sample is

        Σ image[i, j]·exp(−2πi·(kx·(i − nx//2) + ky·(j − ny//2))).

    A stack also sums over its slices l, with the factor exp(−2πi·partition·(l − nz//2)/nz).
    """

    path: Path
    samples: Complex64[np.ndarray, "readout coil sample"]
    trajectory: Float32[np.ndarray, "readout sample 2"]
    """kx and ky in cycles per voxel, so within about ±0.5, along the grid's first two axes."""
    frame: Int[np.ndarray, " readout"]
    """Counts from 0, without gaps."""
    partition: Int[np.ndarray, " readout"]
    """A stack's kz, in steps from the centre of k-space. Zero in a 2-D scan."""
    slice: Int[np.ndarray, " readout"]
    """The index along the grid's third axis in a 2-D scan. Zero in a stack."""
    is_stack: bool
    noise: Complex64[np.ndarray, "coil noise_sample"] | None
    """All readouts of noise, joined, and scaled to the dwell time of the others."""
    grid: Grid
    """That of the maps."""
    encoded_shape: tuple[int, int, int]
    """The grid, grown about its voxel n//2 to the field of view that the scan encodes."""


def require_finite(values: np.ndarray, what: str, path: Path) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"There is NaN or infinity in the {what} of {path}. Export it again.")


def require_every_frame(
    frame: Int[np.ndarray, " readout"],
    slices: Int[np.ndarray, " readout"],
    shape: tuple[int, int],
    path: Path,
) -> None:
    """Each of the `shape`'s frames needs a readout in each of its slices."""
    is_read = np.zeros(shape, bool)
    is_read[frame, slices] = True
    if not is_read.all():
        lost_frame, lost_slice = np.argwhere(~is_read)[0]
        where = f" in slice {lost_slice}" * (shape[1] > 1)
        raise InputError(
            f"{path} has no readout for frame {lost_frame}{where}, of {shape[0]} counted from 0. "
            "Export the whole scan, with its frames numbered without gaps."
        )


def unplaced_grid(shape: tuple[int, ...], voxel_mm: np.ndarray) -> Grid:
    """Along R, A and S, with the origin in the voxel n//2."""
    affine = np.diag([*voxel_mm, 1.0])
    affine[:3, 3] = -voxel_mm * (np.array(shape) // 2)
    return Grid(shape, affine, placed=False)
