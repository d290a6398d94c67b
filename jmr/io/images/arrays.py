"""Arrays from NumPy's and MATLAB's files. Nothing is ever unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy

from jmr.errors import InputError
from jmr.extras import optional_package
from jmr.io.files import reading, require_file
from jmr.io.limits import require_room

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


def read_arrays(path: str | Path, kind: str) -> dict[str, np.ndarray]:
    """The numeric arrays in a .npy, .npz or .mat file, by name."""
    path = require_file(path, kind)
    with reading(path, kind), path.open("rb") as file:
        start = file.read(128)
        file.seek(0)
        if start.startswith(b"\x93NUMPY"):
            arrays = _read_npy(file, path, path.stem)
        elif start.startswith(b"PK"):
            arrays = _read_npz(file, path)
        elif start.startswith((b"MATLAB 7.3", b"\x89HDF")):
            arrays = _read_hdf5(file, path)
        elif start.startswith(b"MATLAB"):
            arrays = _read_mat(file, path)
        else:
            raise InputError(f"The {kind} {path} is not a .npy, .npz or .mat file. Save it as one.")
    return {name: array for name, array in arrays.items() if array.dtype.kind in "biufc"}


def choose_array(
    arrays: dict[str, np.ndarray], path: Path, name: str | None, shape: tuple[int, ...] | None
) -> np.ndarray:
    """The image among a file's arrays: that of this name, else of this shape, else of most axes."""
    found = ", ".join(f"{key} {array.shape}" for key, array in arrays.items()) or "no numbers"
    if name is not None and name not in arrays:
        raise InputError(f"{path} has no array '{name}'. It holds {found}. Check --variable.")
    axes = {key: sum(length > 1 for length in array.shape) for key, array in arrays.items()}
    named = [] if name is None else [name]
    fitting = [key for key, array in arrays.items() if shape in (array.shape, (*array.shape, 1))]
    chosen = named or fitting or [key for key in axes if axes[key] == max(axes.values()) > 1]
    if len(chosen) > 1 and shape is None:
        raise InputError(f"{path} holds {found}. Save one image, or name the scan with --variable.")
    if len(chosen) != 1 or arrays[chosen[0]].ndim > 4 or not arrays[chosen[0]].size:
        raise InputError(f"{path} holds {found}. Save one image, with the axes x, y, z and volume.")
    return arrays[chosen[0]]


def _read_npy(file: IO[bytes], path: Path, name: str) -> dict[str, np.ndarray]:
    """A structured array counts as one array per field."""
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which jmr never loads. Save plain arrays.")
    require_room(path, math.prod(shape), dtype.itemsize)
    file.seek(0)
    array = formats.read_array(file, allow_pickle=False)
    return {field: array[field] for field in dtype.names} if dtype.names else {name: array}


def _read_npz(file: IO[bytes], path: Path) -> dict[str, np.ndarray]:
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                arrays |= _read_npy(member, path, name.removesuffix(".npy"))
    return arrays


def _read_mat(file: IO[bytes], path: Path) -> dict[str, np.ndarray]:
    shapes = {
        name: shape
        for name, shape, kind in scipy.io.whosmat(file)
        if kind.startswith(_MATLAB_NUMBERS)
    }
    require_room(path, sum(math.prod(map(int, shape)) for shape in shapes.values()), 8)
    loaded = scipy.io.loadmat(file, variable_names=list(shapes))
    return {name: loaded[name] for name in shapes}


def _read_hdf5(file: IO[bytes], path: Path) -> dict[str, np.ndarray]:
    h5py = optional_package("h5py", f"{path}, which is in MATLAB's 7.3 format,", "mat")
    arrays = {}
    with h5py.File(file, "r") as archive:
        for name in archive:
            # Links and external storage would read other files than the one that is hashed.
            stored: Any = (
                isinstance(archive.get(name, getlink=True), h5py.HardLink) and archive[name]
            )
            if not isinstance(stored, h5py.Dataset) or stored.external or stored.is_virtual:
                continue
            if stored.attrs.get("MATLAB_class") in ("char", b"char") or stored.dtype.hasobject:
                continue
            require_room(path, math.prod(stored.shape), stored.dtype.itemsize)
            array: Any = np.asarray(stored).T  # MATLAB's axes are stored in reverse
            is_complex = array.dtype.names == ("real", "imag")
            arrays[name] = array["real"] + 1j * array["imag"] if is_complex else array
    return arrays
