"""MRtrix's own images: lines of text, and the voxels after them (.mif) or in other files (.mih)."""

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
    return str(path).lower().endswith((".mif", ".mif.gz", ".mih"))


def read_mif(path: Path) -> tuple[np.ndarray, Float[np.ndarray, "4 4"], tuple[float, float]]:
    """The scaled values (x, y, z, volume), their affine, and their slope and intercept.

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
        values = _read_values(header, math.prod(shape), path)
        intercept, slope = map(float, _rows(header.get("scaling", ["0,1"]))[0])
        values = values if (slope, intercept) == (1, 0) else intercept + slope * values
        stored = values.reshape([shape[axis] for axis in np.argsort(ranks)], order="F")
        data = stored.transpose(ranks)[tuple(slice(None, None, sense) for sense in senses)]

        affine = np.eye(4)
        if "transform" not in header:
            raise InputError(f"{path} has no transform, so its orientation is unknown. Convert it.")
        affine[:3] = _rows(header["transform"][:3])
        affine[:3, :3] *= _rows(header["vox"])[0, :3] / np.linalg.norm(affine[:3, :3], axis=0)
        turn = np.column_stack([np.argsort(np.argsort(ranks[:3])), senses[:3]])
        data = orientations.apply_orientation(data.reshape(*shape[:3], -1), turn)
        return data, affine @ orientations.inv_ornt_aff(turn, shape[:3]), (slope, intercept)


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


def _read_values(header: Header, count: int, path: Path) -> np.ndarray:
    """In their stored order. Several data files hold equal parts of them, one after the other."""
    name, places = header["datatype"][0].lower(), [_place(line, path) for line in header["file"]]
    parts = _DATA_TYPE.fullmatch(name)
    if not (parts or name == "bit") or count % len(places):
        raise InputError(f"{path} keeps its voxels in a way unknown here. Run mrconvert on it.")
    stored = np.dtype("u1")
    if parts:
        kind, bits, order = parts.groups()
        size = int(bits) // 8 * (2 if kind == "cfloat" else 1)
        stored = np.dtype(f"{'>' if order == 'be' else '<'}{_KINDS[kind]}{size}")
    require_room(path, count, stored.itemsize + 4)
    each = count // len(places)
    if parts:
        pieces = [_read_piece(*place, stored, each) for place in places]
    else:
        packed = (_read_piece(*place, stored, math.ceil(each / 8)) for place in places)
        pieces = [np.unpackbits(piece, count=each) for piece in packed]
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def _place(line: str, path: Path) -> tuple[Path, int]:
    """The data file that a line `file` names, and the offset in it. A dot is the header's file."""
    found = re.fullmatch(r"(.+?)(?:\s+(\d+))?", line)
    if found is None or (found[1] == "." and found[2] is None):
        raise InputError(f"The header of {path} does not say where its voxels are. Copy it again.")
    data = path if found[1] == "." else path.parent / found[1]
    if not data.is_file():
        raise InputError(f"{path} keeps its voxels in {data}, which is no file. Copy that too.")
    return require_file(data, "data file"), int(found[2] or 0)


def _read_piece(path: Path, offset: int, stored: np.dtype, count: int) -> np.ndarray:
    with _opened(path) as file:
        file.seek(offset)
        raw = file.read(count * stored.itemsize)
        while path.suffix.lower() == ".gz" and file.read(_LONGEST_LINE):
            pass  # gzip compares its checksum only at the end
    if len(raw) < count * stored.itemsize:
        raise InputError(f"{path} is too short for its {count:,} values. Copy it again.")
    return np.frombuffer(raw, stored)
