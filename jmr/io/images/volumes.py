"""NIfTI images, in and out."""

import contextlib
import io
import logging
import math
import os
import shlex
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import nibabel as nib
import numpy as np
from isal import isal_zlib
from jaxtyping import Bool, Float, Inexact, Int
from nibabel import orientations
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError
from nibabel.volumeutils import array_from_file

from jmr.errors import InputError, warn
from jmr.io.ahead import GZIP_WINDOW, take_unpacked
from jmr.io.files import reading, require_file
from jmr.io.images.arrays import ARRAY_SUFFIXES, choose_array, read_arrays
from jmr.io.images.grid import Grid
from jmr.io.images.mrtrix import is_mif, read_mif
from jmr.io.limits import require_room

_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}
_BEST_GZIP_RATIO = 1040
_MOST_REORDERED = 2**26
_LABEL_ROUNDING = 0.02  # a file may store whole numbers as scaled 16-bit ones
_GEOMETRY_FIELDS = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)


@dataclass(frozen=True, eq=False)
class Image:
    """A file's voxel values, scaled, as float32 or complex64. One volume still has four axes."""

    path: Path
    data: Inexact[np.ndarray, "x y z volume"]
    grid: Grid
    scaling: tuple[float, float] = (1.0, 0.0)
    """The slope and the intercept that made the values of the file's stored numbers."""


def read_image(path: str | Path, *, variable: str | None = None) -> Image:
    """Read NIfTI-1 or NIfTI-2, also as .hdr/.img; MRtrix's .mif or .mih; or .npy, .npz or .mat.

    Of several arrays, that named `variable` is read, or else the one with the most axes.
    """
    return _read_image(Path(path), np.float32, variable)


def _read_image(
    path: Path, real: type[np.floating], variable: str | None = None, on: Grid | None = None
) -> Image:
    if os.path.isdir(path) or path.suffix.lower() in (".dcm", ".ima"):  # noqa: PTH112, never raises
        folder = path if path.is_dir() else path.parent
        raise InputError(
            f"{path} is not a NIfTI file. If it is DICOM, convert it with: "
            f"dcm2niix -b y -z y -o . {shlex.quote(str(folder))}"
        )
    if path.suffix.lower() in ARRAY_SUFFIXES:
        return _read_array_image(path, real, variable, on)
    if variable is not None:
        raise InputError(f"{path} is no MATLAB or NumPy file. Leave out --variable.")
    if is_mif(path):
        data, affine, scaling = read_mif(path)
        with np.errstate(over="ignore"):
            data = data.astype(np.complex64 if np.iscomplexobj(data) else real)
        return Image(path, data, Grid(data.shape[:3], _checked_affine(affine, path)), scaling)
    nifti = _open_nifti(path)
    with reading(path, "NIfTI image"):
        data = _read_voxels(nifti, path, real)
        scaling = float(nifti.dataobj.slope), float(nifti.dataobj.inter)
        return Image(path, data, _read_grid(nifti, path, data.shape[:3]), scaling)


def read_placement(path: Path) -> Grid:
    """A NIfTI file's grid from its header alone, with no warning about it."""
    nifti = _open_nifti(path)
    with reading(path, "NIfTI image"):
        return Grid((*nifti.shape, 1, 1)[:3], _affine_in_mm(nifti, path))


def _open_nifti(path: Path) -> Any:
    require_file(path, "image")
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL)  # we report faults ourselves
    with reading(path, "NIfTI image"):
        nifti = nib.load(path)
    if not isinstance(nifti, nib.Nifti1Pair):
        raise InputError(f"{path} is not NIfTI, so its orientation is unknown. Convert it.")
    return nifti


def _read_array_image(
    path: Path, real: type[np.floating], variable: str | None, on: Grid | None
) -> Image:
    arrays = read_arrays(path, "image")
    affine = arrays.pop("affine", None)
    data = choose_array(arrays, path, variable, None if on is None else (on.stored or on).shape)
    if not (placed := affine is not None):
        warn(f"{path} has no array 'affine'. Its voxels were taken to be 1 mm, along R, A and S.")
    affine = np.eye(4) if affine is None else _checked_affine(np.real(affine).astype(float), path)
    with np.errstate(over="ignore"):
        data = data.astype(np.complex64 if np.iscomplexobj(data) else real, copy=False)
    data = data.reshape((*data.shape, 1, 1)[:4])
    return Image(path, data, Grid(data.shape[:3], affine, placed=placed))


def _checked_affine(affine: np.ndarray, path: Path) -> np.ndarray:
    if (
        affine.shape != (4, 4)
        or not np.isfinite(affine).all()
        or np.linalg.matrix_rank(affine[:3, :3]) < 3
    ):
        raise InputError(f"{path} has no usable 4×4 affine. Repair its geometry (sform or qform).")
    return affine


def _read_voxels(nifti: Any, path: Path, real: type[np.floating]) -> np.ndarray:
    stored = nifti.dataobj
    volumes = [length for length in stored.shape[3:] if length != 1]
    if len(volumes) > 1 or min(stored.shape) < 1:
        raise InputError(f"{path} has shape {stored.shape}. Give a 3-D or a 4-D image.")
    if stored.dtype.kind not in "iufc":
        raise InputError(f"{path} holds colours, not measurements. Give the scan itself.")
    files = {role: require_file(file.filename, "image") for role, file in nifti.file_map.items()}
    claimed_bytes = math.prod(map(int, stored.shape)) * stored.dtype.itemsize
    ratio = 1 if files["image"].suffix.lower() in (".nii", ".img") else _BEST_GZIP_RATIO
    if claimed_bytes > ratio * files["image"].stat().st_size:
        raise InputError(f"{path} is too short for its shape {stored.shape}. Copy it again.")
    require_room(path, claimed_bytes // stored.dtype.itemsize, stored.dtype.itemsize + 4)
    unpacked = take_unpacked(path)
    if unpacked and len(unpacked) >= stored.offset + claimed_bytes:
        raw = np.ndarray(stored.shape, stored.dtype, unpacked, stored.offset, order="F")
    else:
        with ImageOpener(str(files["image"])) as file:
            raw = array_from_file(stored.shape, stored.dtype, file, stored.offset, mmap=False)  # pyright: ignore[reportArgumentType]
            file.read()  # gzip compares its checksum only at the end
    with np.errstate(over="ignore", invalid="ignore"):
        kind = np.complex64 if stored.dtype.kind == "c" else real
        data = raw.astype(kind, copy=not raw.flags.writeable)
        if (stored.slope, stored.inter) != (1, 0):
            data *= real(stored.slope)
            data += real(stored.inter)
    return data.reshape(*(*stored.shape, 1, 1)[:3], -1, order="F")


def _affine_in_mm(nifti: Any, path: Path) -> np.ndarray:
    affine = np.array(nifti.affine)
    affine[:3] *= _MILLIMETRES.get(nifti.header.get_xyzt_units()[0], 1.0)
    return _checked_affine(affine, path)


def _read_grid(nifti: Any, path: Path, shape: tuple[int, ...]) -> Grid:
    header, affine = nifti.header, _affine_in_mm(nifti, path)
    if header["qform_code"] and header["sform_code"] and _is_mirrored(header):
        warn(f"The qform and the sform of {path} disagree on left and right. The sform was used.")
    elif header["qform_code"] == header["sform_code"] != 0 and _forms_differ(header, shape):
        warn(f"The qform and the sform of {path} place it differently. The sform was used.")
    if not (placed := bool(header["qform_code"] or header["sform_code"])):
        warn(f"{path} has neither a qform nor an sform. Its axes were taken to be L, A, S.")
    return Grid(shape, affine, header, placed)


def _forms_differ(header: Any, shape: tuple[int, ...]) -> bool:
    """By over a voxel at a corner. Forms with different codes mean different spaces, and may."""
    corners = np.array([(*corner, 1) for corner in np.ndindex(2, 2, 2)]) * (*shape, 1)
    sform = header.get_sform()
    with contextlib.suppress(ValueError, HeaderDataError):  # no valid rotation
        distances = np.linalg.norm(corners @ (header.get_qform() - sform).T, axis=1)
        return bool(distances.max() > np.linalg.norm(sform[:3, :3], axis=0).max())
    return True


def _is_mirrored(header: Any) -> bool:
    return bool(np.linalg.det(header.get_sform()[:3, :3]) * (header["pixdim"][0] or 1) < 0)


def upright(image: Image) -> Image:
    """With its axes nearest to R, A and S, so that no fit depends on how a file was stored."""
    turn, grid = orientations.io_orientation(image.grid.affine), image.grid
    data = orientations.apply_orientation(image.data, turn)
    affine = grid.affine @ orientations.inv_ornt_aff(turn, grid.shape)
    return Image(image.path, data, Grid(data.shape[:3], affine, grid.header, grid.placed, grid))


def magnitude(image: Image) -> Image:
    if np.iscomplexobj(image.data):
        return replace(image, data=np.abs(image.data))
    return image


def data_on_grid(image: Image, grid: Grid) -> np.ndarray:
    """The image's values on `grid`, which may differ only in the order and sense of its axes."""
    if not image.grid.placed and image.grid.shape == (stored := grid.stored or grid).shape:
        image = Image(image.path, image.data, stored)
    turn = orientations.io_orientation(np.linalg.solve(grid.affine, image.grid.affine))
    if np.isfinite(turn).all():
        data = orientations.apply_orientation(image.data, turn)
        affine = image.grid.affine @ orientations.inv_ornt_aff(turn, image.grid.shape)
        if grid.coincides_with(Grid(data.shape[:3], affine)):
            return data
    alike = image.grid.shape == (grid.stored or grid).shape
    raise InputError(
        f"{image.path} ({image.grid}) is not on the scan's grid ({grid}). Resample it to the scan."
        + " A --mask that matches voxel for voxel needs only --ignore-mask-origin." * alike
    )


def read_map(path: str | Path, grid: Grid) -> Float[np.ndarray, "x y z"]:
    """Read a single volume that belongs to a scan on `grid`."""
    return _single_volume(_read_image(Path(path), np.float32, on=grid), grid)


def _single_volume(image: Image, grid: Grid) -> np.ndarray:
    if image.data.shape[3] != 1:
        raise InputError(f"{image.path} holds {image.data.shape[3]} volumes. Give a single one.")
    return data_on_grid(magnitude(image), grid)[..., 0]


def read_labels(path: str | Path, grid: Grid) -> Int[np.ndarray, "x y z"]:
    """Read an image that numbers regions from 1. Zero and NaN are no region."""
    # Some atlases have numbers of nine digits, which float32 would merge.
    values = _single_volume(_read_image(Path(path), np.float64, on=grid), grid)
    values = np.where(np.isnan(values), 0, values)
    labels = np.rint(values.clip(0, 2.0**53))
    if not np.allclose(values, labels, rtol=0, atol=_LABEL_ROUNDING):
        raise InputError(
            f"The labels in {path} are not all whole numbers from 0. If they were resampled, do "
            "that again by nearest neighbour."
        )
    if not labels.any():
        raise InputError(f"{path} holds no label. Number the regions from 1.")
    return labels.astype(np.int64)


def read_mask(
    path: str | Path, grid: Grid, *, ignore_origin: bool = False
) -> Bool[np.ndarray, "x y z"]:
    """Read a mask for a scan on `grid`. Voxels above zero are inside.

    With `ignore_origin`, a mask of the scan's shape is used voxel for voxel, wherever it lies.
    """
    image, stored = _read_image(Path(path), np.float32, on=grid), grid.stored or grid
    if ignore_origin and image.grid.shape == stored.shape:
        if image.grid.placed and not np.allclose(image.grid.axes, stored.axes, atol=0.5):
            warn(f"The axes of {path} run otherwise than the scan's. Check its outline.")
        image = replace(image, grid=stored)
    values = _single_volume(image, grid)
    mask = values > 0
    if not mask.any():
        raise InputError(f"The mask {path} is empty. Give one with voxels above zero.")
    if values[mask].min() != values[mask].max():
        warn(f"The mask {path} is not binary. Every voxel above zero was taken to be inside.")
    return mask


def write_image(
    path: str | Path, data: np.ndarray, grid: Grid, *, frame_time_s: float | None = None
) -> None:
    """Write float32 (or complex64) on `grid`, with the qform and sform that the grid came with."""
    if data.shape[:3] != grid.shape:
        raise ValueError(f"Data of shape {data.shape} does not lie on a grid of {grid.shape}.")
    if grid.stored is not None:
        data = data_on_grid(Image(Path(path), data, replace(grid, placed=True)), grid.stored)
        grid = grid.stored
    kind = nib.Nifti1Image if max(data.shape) < 2**15 else nib.Nifti2Image
    nifti = kind(_as_in_a_file(data), None)
    header: Any = nifti.header
    if grid.header is None:
        header.set_qform(grid.affine, code="scanner")
        header.set_sform(grid.affine, code="scanner")
    else:
        for field in _GEOMETRY_FIELDS:
            header[field] = grid.header[field]
        header["pixdim"][:4] = grid.header["pixdim"][:4]
    length_unit = "mm" if grid.header is None else grid.header.get_xyzt_units()[0]
    header.set_xyzt_units(length_unit, "sec" if frame_time_s else None)
    header["pixdim"][4] = frame_time_s or 1
    if not str(path).endswith(".nii.gz"):
        nifti.to_filename(path)
        return
    packer = isal_zlib.compressobj(1, wbits=GZIP_WINDOW)  # several times as fast as zlib
    with Path(path).open("wb") as file:
        nifti.to_stream(_Packing(file, packer))  # volume by volume: a series may fill the memory
        file.write(packer.flush())


def _as_in_a_file(data: np.ndarray) -> np.ndarray:
    """In single precision, and with x running fastest unless the copy would be large."""
    kind = np.complex64 if np.iscomplexobj(data) else np.float32
    if data.ndim < 4 or abs(data.strides[0]) < abs(data.strides[3]) or data.size > _MOST_REORDERED:
        return np.asarray(data, kind)
    ordered = np.empty(data.shape, kind, order="F")
    for row in range(data.shape[1]):  # plane by plane, the copy stays in the cache
        ordered[:, row] = data[:, row]
    return ordered


class _Packing(io.RawIOBase):
    """A stream that compresses what it is given into a file."""

    def __init__(self, file: BinaryIO, packer: Any) -> None:
        self.file, self.packer, self.position = file, packer, 0

    def write(self, data: Any) -> int:
        self.file.write(self.packer.compress(data))
        self.position += len(data)
        return len(data)

    def tell(self) -> int:
        return self.position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if (offset, whence) != (self.position, os.SEEK_SET):
            raise io.UnsupportedOperation("seek")
        return self.position
