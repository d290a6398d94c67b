"""BART's arrays: complex64 in a .cfl file, first index fastest, and their shape in a .hdr file."""

import math
import re
from pathlib import Path

import numpy as np
from jaxtyping import Complex64

from jmr.errors import InputError
from jmr.io.files import read_text, reading, require_file
from jmr.io.limits import require_room

DIMENSIONS = 16
"""Every array of BART's has this many, and each has a fixed meaning."""
_STORED = np.dtype("<c8")


def cfl_pair(path: str | Path) -> tuple[Path, Path]:
    """The .cfl and the .hdr file, from either or from the bare name that BART takes."""
    stem = re.sub(r"\.(cfl|hdr)$", "", str(path))
    return Path(f"{stem}.cfl"), Path(f"{stem}.hdr")


def read_cfl(path: str | Path, kind: str = "BART array") -> Complex64[np.ndarray, "..."]:
    """The array, with all 16 dimensions."""
    data_path, header_path = cfl_pair(path)
    if Path(path).is_file() and Path(path) not in (data_path, header_path):
        raise InputError(f"The {kind} {path} is not a .cfl file. Save it in BART's format.")
    require_file(data_path, kind)
    shape = _read_shape(header_path)
    values, size_bytes = math.prod(shape), data_path.stat().st_size
    if size_bytes != values * _STORED.itemsize:
        raise InputError(
            f"{data_path} has {size_bytes:,} bytes, but the dimensions in {header_path} need "
            f"{values * _STORED.itemsize:,}. It is cut short or has another's header. Copy both "
            "again."
        )
    require_room(data_path, values, 3 * _STORED.itemsize)  # readers reorder and select: two copies
    with reading(data_path, kind):
        return np.fromfile(data_path, _STORED).reshape(shape, order="F")


def write_cfl(path: str | Path, array: np.ndarray) -> None:
    """Write the .cfl and the .hdr file. The array's axes become BART's first dimensions."""
    if array.ndim > DIMENSIONS:
        raise ValueError(f"BART's arrays have at most {DIMENSIONS} dimensions, not {array.ndim}.")
    data_path, header_path = cfl_pair(path)
    shape = array.shape + (1,) * (DIMENSIONS - array.ndim)
    header_path.write_text(f"# Dimensions\n{' '.join(map(str, shape))}\n", encoding="ascii")
    array.astype(_STORED, copy=False).ravel(order="F").tofile(data_path)


def describe_shape(array: np.ndarray) -> str:
    """The dimensions up to the last that is in use."""
    last = max((axis for axis, length in enumerate(array.shape) if length > 1), default=0)
    return str(list(array.shape[: last + 1]))


def _read_shape(path: Path) -> tuple[int, ...]:
    found = re.search(r"(?m)^# *Dimensions *\n([0-9 \t]+)$", read_text(path, "BART header"))
    shape = [int(length) for length in found[1].split()] if found else []
    if not shape or 0 in shape or math.prod(shape[DIMENSIONS:]) > 1:
        raise InputError(
            f"{path} is no BART header: it needs the line '# Dimensions', and under it up to "
            f"{DIMENSIONS} lengths. Export it again."
        )
    return tuple((shape + [1] * DIMENSIONS)[:DIMENSIONS])
