"""K-space from a file of either format."""

import math
from pathlib import Path

from jmr.errors import InputError
from jmr.io.kspace.bart import read_bart
from jmr.io.kspace.cfl import cfl_pair
from jmr.io.kspace.mrd.reader import read_ismrmrd
from jmr.io.kspace.scan import KspaceScan

_ISMRMRD_SUFFIXES = (".h5", ".hdf5", ".mrd")


def is_kspace(path: str | Path) -> bool:
    """By its suffix. A .hdr file without a .cfl file beside it belongs to an image."""
    path = Path(path)
    if path.suffix == ".hdr":
        return cfl_pair(path)[0].exists()
    return path.suffix.lower() in (*_ISMRMRD_SUFFIXES, ".cfl")


def read_kspace(
    path: str | Path,
    *,
    trajectory: Path | None = None,
    matrix: tuple[int, int] | None = None,
    field_of_view_mm: tuple[float, float, float] | None = None,
) -> KspaceScan:
    """Read an ISMRMRD file, or BART's k-space with its `trajectory`.

    `matrix` is for BART alone. `field_of_view_mm` is the extent of the maps, all slices together,
    and overrides a header's. An ISMRMRD file takes a `trajectory` only if it has none.
    """
    path = Path(path)
    if matrix is not None and min(matrix) < 2:
        raise InputError(f"--matrix is {matrix}. Give the number of voxels along x and y.")
    if field_of_view_mm is not None and not all(0 < size < math.inf for size in field_of_view_mm):
        raise InputError(f"--field-of-view is {field_of_view_mm}. Give three lengths in mm.")
    if path.suffix.lower() not in _ISMRMRD_SUFFIXES:
        return read_bart(path, trajectory, matrix, field_of_view_mm)
    if matrix is not None:
        raise InputError(f"The header of {path} gives its matrix. Leave out --matrix.")
    return read_ismrmrd(path, trajectory, field_of_view_mm)
