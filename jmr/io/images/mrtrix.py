"""MRtrix's own image format, .mif: lines of text up to END, and then the voxels."""

import gzip
import math
import re
from pathlib import Path
from typing import IO, Any

import numpy as np
from jaxtyping import Float
from nibabel import orientations

from jmr.errors import InputError
from jmr.io.files import reading, require_file
from jmr.io.limits import require_room

_DATA_TYPE = re.compile(r"(uint|int|float|cfloat)(8|16|32|64)(le|be)?")
_KINDS = {"uint": "u", "int": "i", "float": "f", "cfloat": "c"}
_LONGEST_LINE = 1 << 20

Header = dict[str, list[str]]
"""Each key's lines."""


def is_mif(path: str | Path) -> bool:
    return str(path).lower().endswith((".mif", ".mif.gz"))


def read_mif(path: Path) -> tuple[np.ndarray, Float[np.ndarray, "4 4"]]:
    """The scaled values (x, y, z, volume), and their affine.

    The spatial axes come in the order and sense in which they are stored, as in the NIfTI file that
    MRtrix would make of this one. FSL's gradient directions refer to those.
    """
    require_file(path, "image")
    with reading(path, "MRtrix image"), _opened(path) as file:
        header = _read_header(file, path)
        shape = [int(length) for length in header["dim"][0].split(",")]
        if len(shape) < 3 or min(shape) < 1 or sum(length > 1 for length in shape[3:]) > 1:
            raise InputError(f"{path} has shape {tuple(shape)}. Give a 3-D or a 4-D image.")
        layout = [word.strip() for word in header["layout"][0].split(",")]
        ranks = np.argsort(np.argsort([abs(int(word)) for word in layout]))
        senses = [-1 if word.startswith("-") else 1 for word in layout]
        values = _read_values(file, header, math.prod(shape), path)
        stored = values.reshape([shape[axis] for axis in np.argsort(ranks)], order="F")
        data = stored.transpose(ranks)[tuple(slice(None, None, sense) for sense in senses)]

        affine = np.eye(4)
        if "transform" not in header:
            raise InputError(f"{path} has no transform, so its orientation is unknown. Convert it.")
        affine[:3] = _rows(header["transform"][:3])
        affine[:3, :3] *= _rows(header["vox"])[0, :3] / np.linalg.norm(affine[:3, :3], axis=0)
        turn = np.column_stack([np.argsort(np.argsort(ranks[:3])), senses[:3]])
        data = orientations.apply_orientation(data.reshape(*shape[:3], -1), turn)
        return data, affine @ orientations.inv_ornt_aff(turn, shape[:3])


def read_mif_gradients(path: Path) -> Float[np.ndarray, "volume column"] | None:
    """The rows of x y z b in world axes, if the file has them."""
    with reading(path, "MRtrix image"), _opened(path) as file:
        lines = _read_header(file, path).get("dw_scheme")
        return None if lines is None else _rows(lines)[:, :4]


def _opened(path: Path) -> Any:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")


def _rows(lines: list[str]) -> np.ndarray:
    return np.array([[float(cell) for cell in line.split(",")] for line in lines])


def _read_header(file: IO[bytes], path: Path) -> Header:
    if file.readline(64).strip() != b"mrtrix image":
        raise InputError(f"{path} does not start as an MRtrix image does. Copy it again.")
    header: Header = {}
    while (line := file.readline(_LONGEST_LINE)) and line.strip() != b"END":
        key, _, value = line.decode(errors="replace").partition("#")[0].partition(":")
        header.setdefault(key.strip().lower(), []).append(value.strip())
    for key in ("dim", "vox", "layout", "datatype", "file"):
        if key not in header:
            raise InputError(f"The header of {path} has no '{key}'. Copy the file again.")
    return header


def _read_values(file: IO[bytes], header: Header, count: int, path: Path) -> np.ndarray:
    name, (place, *offset) = header["datatype"][0].lower(), header["file"][0].split()
    parts = _DATA_TYPE.fullmatch(name)
    if place != "." or not offset or not (parts or name == "bit"):
        raise InputError(f"{path} keeps its voxels in a way unknown here. Run mrconvert on it.")
    stored = np.dtype("u1")
    if parts:
        kind, bits, order = parts.groups()
        size = int(bits) // 8 * (2 if kind == "cfloat" else 1)
        stored = np.dtype(f"{'>' if order == 'be' else '<'}{_KINDS[kind]}{size}")
    require_room(path, count, stored.itemsize + 4)
    wanted = count * stored.itemsize if parts else math.ceil(count / 8)
    file.seek(int(offset[0]))
    raw = file.read()  # to the end, where gzip compares its checksum
    if len(raw) < wanted:
        raise InputError(f"{path} is too short for its {count:,} values. Copy it again.")
    values = np.frombuffer(raw, stored, wanted // stored.itemsize)
    values = values if parts else np.unpackbits(values, count=count)
    shift, factor = _rows(header.get("scaling", ["0,1"]))[0]
    return values if (shift, factor) == (0, 1) else shift + factor * values
