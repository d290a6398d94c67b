"""Diffusion gradient tables, in FSL's and MRtrix's formats."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float, Int

from jmr.errors import InputError, warn
from jmr.io.acquisition.gradient_files import read_gradient_file
from jmr.io.bids import stem
from jmr.io.files import beside, format_table
from jmr.io.images.grid import Grid
from jmr.io.images.mrtrix import is_mif, read_mif_gradients
from jmr.io.images.volumes import Image
from jmr.settings.odf import LARGEST_UNWEIGHTED_B, SHELL_GAP_B, VectorLengths
from jmr.settings.weighting import unweighted_limit

_SAME_DIRECTION_COSINE = np.cos(np.deg2rad(3))


@dataclass(frozen=True)
class GradientTable:
    """b-values in s/mm², and unit directions in world axes (zero where there is none)."""

    b_values: Float[np.ndarray, " volume"]
    directions: Float[np.ndarray, "volume 3"]


@dataclass(frozen=True)
class UsedVolumes:
    """The volumes that a fit can use, by their numbers in the scan, and their table."""

    numbers: Int[np.ndarray, " volume"]
    table: GradientTable
    unweighted_limit: float

    @property
    def nominal_b_values(self) -> Float[np.ndarray, " volume"]:
        """Zero for the unweighted volumes."""
        return self.table.b_values * (self.table.b_values > self.unweighted_limit)

    def only(self, kept: Bool[np.ndarray, " volume"]) -> "UsedVolumes":
        table = GradientTable(self.table.b_values[kept], self.table.directions[kept])
        return UsedVolumes(self.numbers[kept], table, self.unweighted_limit)


@dataclass(frozen=True)
class _Written:
    """A table in world axes whose vectors have the lengths that were written, and its files."""

    b_values: Float[np.ndarray, " volume"]
    vectors: Float[np.ndarray, "volume 3"]
    b_source: str | Path
    vector_source: str | Path


def read_gradients(
    image: Image,
    bval: str | Path | None = None,
    bvec: str | Path | None = None,
    grad: str | Path | None = None,
    *,
    vector_lengths: VectorLengths | None = None,
) -> GradientTable:
    """Read MRtrix's table `grad`, or FSL's pair.

    By default that is a .mif image's own table, else a .b file beside the image, else FSL's pair
    beside it. Vectors not of unit length need `vector_lengths`: to `scale` each b-value by the
    squared length, or to `ignore` it.
    """
    written = _find_table(image, bval, bvec, grad)
    return _checked(written, np.arange(len(written.b_values)), LARGEST_UNWEIGHTED_B, vector_lengths)


def read_used_volumes(
    image: Image,
    files: tuple[Path | None, Path | None, Path | None],
    dropped: Sequence[int],
    b0_threshold: float | None,
    vector_lengths: VectorLengths | None,
) -> UsedVolumes:
    """Like `read_gradients` with its three `files`, without `dropped` volumes and trace images."""
    written = _find_table(image, *files)
    numbers = np.setdiff1d(np.arange(len(written.b_values)), dropped)
    if len(numbers) < 6:
        raise InputError(
            f"--drop-volumes leaves {len(numbers)} volumes of {image.path}. Keep more."
        )
    b_values, vectors = written.b_values[numbers], written.vectors[numbers]
    limit = unweighted_limit(b_values, _normalised(vectors), b0_threshold)
    # Scanners append the mean of the weighted volumes, with their b-value and no direction.
    undirected = (b_values > limit) & ~vectors.any(axis=1)
    traces = np.logical_and.accumulate(undirected[::-1])[::-1]
    if traces.any() and ((b_values > limit) & ~traces).any():
        warn(
            f"The end of {image.path}, from volume {numbers[traces][0]} on, is weighted but has no "
            "direction. It was taken for a trace image, and left out."
        )
        numbers = numbers[~traces]
    return UsedVolumes(numbers, _checked(written, numbers, limit, vector_lengths), limit)


def read_b_values(scan: Path, bval: Path | None, grad: Path | None) -> Float[np.ndarray, " volume"]:
    """Of a NIfTI scan, from the file that `read_gradients` takes, and without reading the scan."""
    if path := grad or (bval is None and _own_mrtrix_file(scan)):
        rows = read_gradient_file(path, "gradient table", allow_nan=True)
        return _plausible(rows[:, -1] if rows.shape[1] == 4 else rows[-1], path)
    if path := bval or beside(scan, ".bval"):
        return _plausible(read_gradient_file(path, "bval file").ravel(), path)
    raise InputError(f"There is no .bval file beside {scan}. Give --bval and --bvec, or --grad.")


def direction_file(
    scan: Path, bval: Path | None, bvec: Path | None, grad: Path | None
) -> Path | None:
    """The file from which `read_gradients` takes the directions of a NIfTI scan."""
    own = _own_mrtrix_file(scan) if bval is None else None
    return grad or bvec or own or beside(scan, ".bvec")


def parse_volumes(text: str, count: int) -> list[int]:
    """Numbers from 0 and ranges A:B, which end before B, with commas between them."""
    numbers = []
    for part in text.split(","):
        found = re.fullmatch(r"\s*(\d{1,9})\s*(?::\s*(\d{1,9})\s*)?", part)
        own = range(int(found[1]), int(found[2] or int(found[1]) + 1)) if found else range(0)
        if not own or own.stop > count:
            raise InputError(
                f"--drop-volumes has {part.strip()!r}. List volumes from 0 to {count - 1}, or "
                "ranges A:B that end before B, as in 3,10:12."
            )
        numbers += own
    return numbers


def _find_table(
    image: Image, bval: str | Path | None, bvec: str | Path | None, grad: str | Path | None
) -> _Written:
    if grad is not None:
        if bval is not None or bvec is not None:
            raise InputError("Give either --grad, or --bval and --bvec, but not both.")
        return _mrtrix_table(image, grad)
    pair = bval or beside(image.path, ".bval"), bvec or beside(image.path, ".bvec")
    if bval is None and bvec is None and (preferred := _table_in_world_axes(image)) is not None:
        if pair[0] is not None and pair[1] is not None:
            _compare(preferred, image, pair[0], pair[1])
        return preferred
    if pair[0] is None or pair[1] is None:
        raise InputError(
            f"There is no {'.bval' if pair[0] is None else '.bvec'} file beside {image.path}. "
            "Give --bval and --bvec, or --grad."
        )
    return _fsl_table(image, pair[0], pair[1])


def _table_in_world_axes(image: Image) -> _Written | None:
    """Such a table cannot be misread, while not every program's bvecs follow FSL's rule."""
    if is_mif(image.path) and (rows := read_mif_gradients(image.path)) is not None:
        if rows.shape != (image.data.shape[3], 4):
            raise InputError(
                f"{image.path} has {image.data.shape[3]} volumes, but a gradient table of "
                f"{rows.shape[0]}×{rows.shape[1]} values. Give the right one with --grad."
            )
        return _Written(rows[:, 3], _finite(rows[:, :3]), image.path, image.path)
    path = _own_mrtrix_file(image.path)
    return None if path is None else _mrtrix_table(image, path)


def _own_mrtrix_file(scan: Path) -> Path | None:
    """A table in world axes holds for one position of the head, so it is never inherited."""
    path = beside(scan, ".b")
    return path if path is not None and path.stem == stem(scan) else None


def _mrtrix_table(image: Image, path: str | Path) -> _Written:
    rows = _read_per_volume(path, "gradient table", 4, image, volumes_in_rows=True)
    return _Written(rows[:, 3], _finite(rows[:, :3]), path, path)


def _fsl_table(image: Image, bval: str | Path, bvec: str | Path) -> _Written:
    b_values = _read_per_volume(bval, "bval file", 1, image)[:, 0]
    vectors = _finite(_read_per_volume(bvec, "bvec file", 3, image))
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return _Written(b_values, lengths * _normalised(vectors @ fsl_axes(image.grid).T), bval, bvec)


def _compare(preferred: _Written, image: Image, bval: str | Path, bvec: str | Path) -> None:
    used = f"{preferred.vector_source} was used. To use the pair, give --bval and --bvec."
    try:
        other = _fsl_table(image, bval, bvec)
    except InputError as error:
        warn(f"{error} {used}")
        return
    cosines = np.abs((_normalised(preferred.vectors) * _normalised(other.vectors)).sum(axis=1))
    directed = (preferred.b_values > LARGEST_UNWEIGHTED_B) & preferred.vectors.any(axis=1)
    if (cosines[directed] < _SAME_DIRECTION_COSINE).any():
        angle_deg = np.degrees(np.arccos(cosines[directed].min()))
        warn(f"{bvec} disagrees with MRtrix's table by up to {angle_deg:.0f}°. {used}")
    elif not np.allclose(preferred.b_values, other.b_values, rtol=0.05, atol=SHELL_GAP_B):
        warn(f"The b-values in {bval} disagree with MRtrix's table. {used}")


def _finite(vectors: np.ndarray) -> np.ndarray:
    """Converters write NaN for a volume that has no direction."""
    return np.clip(np.where(np.isnan(vectors).any(axis=1, keepdims=True), 0, vectors), -1e6, 1e6)


def format_fsl_gradients(table: GradientTable, grid: Grid) -> tuple[str, str]:
    """The text of a .bval and of a .bvec file."""
    vectors = np.linalg.solve(fsl_axes(grid), table.directions.T)
    return format_table(table.b_values), format_table(vectors)


def fsl_axes(grid: Grid) -> Float[np.ndarray, "3 3"]:
    """FSL's vectors follow the voxel axes, with the first reversed on a right-handed grid."""
    return grid.axes * [-1 if np.linalg.det(grid.axes) > 0 else 1, 1, 1]


def _normalised(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)


def _read_per_volume(
    path: str | Path, kind: str, width: int, image: Image, *, volumes_in_rows: bool = False
) -> np.ndarray:
    table = read_gradient_file(path, kind, allow_nan=width > 1)
    volumes = image.data.shape[3]
    for layout in (table, table.T) if volumes_in_rows else (table.T, table):
        if layout.shape == (volumes, width):
            return layout
    raise InputError(
        f"The {kind} {path} has {table.shape[0]}×{table.shape[1]} values, but {image.path} has "
        f"{volumes} volumes, which need {width} each. Give the table that belongs to this scan."
    )


def _plausible(b_values: np.ndarray, source: str | Path) -> np.ndarray:
    if not ((b_values >= 0) & (b_values < 1e6)).all():
        raise InputError(f"{source} has a negative or implausible b-value. Write them in s/mm².")
    return b_values


def _checked(
    written: _Written, numbers: np.ndarray, limit: float, vector_lengths: VectorLengths | None
) -> GradientTable:
    """The table of the volumes with these `numbers`, which are weighted above the `limit`."""
    b_source, vector_source = written.b_source, written.vector_source
    b_values, vectors = _plausible(written.b_values[numbers], b_source), written.vectors[numbers]
    weighted = b_values > limit
    if not weighted.any():
        raise InputError(
            f"{b_source} has no diffusion-weighted volume: its largest b-value is "
            f"{b_values.max():g}. Give a weighted scan, with b in s/mm²."
        )
    lengths = np.linalg.norm(vectors, axis=1)
    if vector_lengths == "scale":
        b_values = b_values * np.where(weighted, lengths**2, 1)
        weighted = b_values > limit
    if (absent := np.flatnonzero(weighted & (lengths < 1e-6))).size:
        raise InputError(
            f"In {vector_source}, volume {numbers[absent[0]]} (counting from 0) is weighted but "
            "has no direction. If it is a trace image, give --drop-volumes; if it is unweighted, "
            "set its b-value to 0."
        )
    if (
        vector_lengths is None
        and (odd := np.flatnonzero(weighted & (np.abs(lengths - 1) > 0.02))).size
    ):
        listed = ", ".join(map(str, numbers[odd[:8]])) + ", …" * (len(odd) > 8)
        raise InputError(
            f"In {vector_source}, the weighted volumes {listed} (counting from 0) have no unit "
            f"vector: the first has length {lengths[odd[0]]:.3g}. If the lengths encode "
            "weaker weighting, give --vector-lengths scale; if not, --vector-lengths ignore."
        )
    return GradientTable(b_values, _normalised(vectors))


def volumes_on_shells(
    b_values: Float[np.ndarray, " volume"], shells: str
) -> Bool[np.ndarray, " volume"]:
    """The unweighted volumes, and those at the b-values in a list such as 1000,2000."""
    wanted = parse_b_values(shells)
    if wanted is None or not (wanted := wanted[wanted > LARGEST_UNWEIGHTED_B]).size:
        raise InputError(f"--shells is {shells!r}. List weighted b-values, as in 1000,2000.")
    matches = on_shell(b_values, wanted)
    if not (present := matches.any(axis=0)).all():
        raise InputError(
            f"--shells names b = {wanted[~present][0]:g}, but the scan's b-values are near "
            f"{listed(np.unique(b_values.round(-2)))}. Choose among those."
        )
    return np.any(matches, axis=1) | (b_values <= LARGEST_UNWEIGHTED_B)


def on_shell(b_values: np.ndarray, shells: np.ndarray) -> Bool[np.ndarray, "volume shell"]:
    distance = np.abs(b_values[:, None] - shells)
    nearest = distance == distance.min(axis=1, keepdims=True)
    return nearest & (distance <= np.maximum(SHELL_GAP_B, 0.05 * shells))


def parse_b_values(text: str) -> np.ndarray | None:
    try:
        values = np.array([float(word) for word in text.replace(",", " ").split()])
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def listed(b_values: np.ndarray) -> str:
    return ", ".join(f"{b:.0f}" for b in b_values)
