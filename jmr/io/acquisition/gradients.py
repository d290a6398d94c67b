"""Diffusion gradient tables and fibre responses, in FSL's and MRtrix's formats."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from jmr.errors import InputError
from jmr.io.files import beside, format_table, read_table, read_text
from jmr.io.images.grid import Grid
from jmr.io.images.volumes import Image
from jmr.settings.odf import LARGEST_UNWEIGHTED_B, SHELL_GAP_B, VectorLengths


@dataclass(frozen=True)
class GradientTable:
    """b-values in s/mm², and unit directions in world axes (zero where there is none)."""

    b_values: Float[np.ndarray, " volume"]
    directions: Float[np.ndarray, "volume 3"]


def read_gradients(
    image: Image,
    bval: str | Path | None = None,
    bvec: str | Path | None = None,
    grad: str | Path | None = None,
    *,
    vector_lengths: VectorLengths | None = None,
) -> GradientTable:
    """Read MRtrix's table `grad`, or FSL's pair, which by default lies beside the image.

    Vectors not of unit length need `vector_lengths`: to `scale` each b-value by the squared length,
    or to `ignore` it.
    """
    if grad is not None:
        if bval is not None or bvec is not None:
            raise InputError("Give either --grad, or --bval and --bvec, but not both.")
        table = _read_per_volume(grad, "gradient table", 4, image, volumes_in_rows=True)
        return _checked(table[:, 3], table[:, :3], grad, grad, vector_lengths)
    bval, bvec = bval or beside(image.path, ".bval"), bvec or beside(image.path, ".bvec")
    if bval is None or bvec is None:
        raise InputError(
            f"There is no {'.bval' if bval is None else '.bvec'} file beside {image.path}. "
            "Give --bval and --bvec, or --grad."
        )
    b_values = _read_per_volume(bval, "bval file", 1, image)[:, 0]
    table = _checked(
        b_values, _read_per_volume(bvec, "bvec file", 3, image), bval, bvec, vector_lengths
    )
    return GradientTable(table.b_values, _normalised(table.directions @ fsl_axes(image.grid).T))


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
    table = read_table(path, kind, allow_nan=width > 1)
    volumes = image.data.shape[3]
    for layout in (table, table.T) if volumes_in_rows else (table.T, table):
        if layout.shape == (volumes, width):
            return layout
    raise InputError(
        f"The {kind} {path} has {table.shape[0]}×{table.shape[1]} values, but {image.path} has "
        f"{volumes} volumes, which need {width} each. Give the table that belongs to this scan."
    )


def _checked(
    b_values: np.ndarray,
    vectors: np.ndarray,
    b_source: str | Path,
    vector_source: str | Path,
    vector_lengths: VectorLengths | None,
) -> GradientTable:
    if not ((b_values >= 0) & (b_values < 1e6)).all():
        raise InputError(f"{b_source} has a negative or implausible b-value. Write them in s/mm².")
    weighted = b_values > LARGEST_UNWEIGHTED_B
    if not weighted.any():
        raise InputError(
            f"{b_source} has no diffusion-weighted volume: its largest b-value is "
            f"{b_values.max():g}. Give a weighted scan, with b in s/mm²."
        )
    vectors = np.clip(np.where(np.isnan(vectors).any(axis=1, keepdims=True), 0, vectors), -1e6, 1e6)
    lengths = np.linalg.norm(vectors, axis=1)
    if vector_lengths == "scale":
        b_values = b_values * np.where(weighted, lengths**2, 1)
        weighted = b_values > LARGEST_UNWEIGHTED_B
    if (absent := np.flatnonzero(weighted & (lengths < 1e-6))).size:
        raise InputError(
            f"In {vector_source}, volume {absent[0]} (counting from 0) is weighted but has no "
            "direction. If it is a trace image, remove it; if it is unweighted, set its b-value "
            "to 0."
        )
    if (
        vector_lengths is None
        and (odd := np.flatnonzero(weighted & (np.abs(lengths - 1) > 0.02))).size
    ):
        listed = ", ".join(map(str, odd[:8])) + ", …" * (len(odd) > 8)
        raise InputError(
            f"In {vector_source}, the weighted volumes {listed} (counting from 0) have no unit "
            f"vector: the first has length {lengths[odd[0]]:.3g}. If the lengths encode "
            "weaker weighting, give --vector-lengths scale; if not, --vector-lengths ignore."
        )
    return GradientTable(b_values, _normalised(vectors))


def volumes_on_shells(table: GradientTable, shells: str) -> Bool[np.ndarray, " volume"]:
    """The unweighted volumes, and those at the b-values in a list such as 1000,2000."""
    wanted = _parse_b_values(shells)
    if wanted is None or not (wanted := wanted[wanted > LARGEST_UNWEIGHTED_B]).size:
        raise InputError(f"--shells is {shells!r}. List weighted b-values, as in 1000,2000.")
    matches = _on_shell(table.b_values, wanted)
    if not (present := matches.any(axis=0)).all():
        raise InputError(
            f"--shells names b = {wanted[~present][0]:g}, but the scan's b-values are near "
            f"{_listed(np.unique(table.b_values.round(-2)))}. Choose among those."
        )
    return np.any(matches, axis=1) | (table.b_values <= LARGEST_UNWEIGHTED_B)


def read_response(
    path: str | Path, b_values: np.ndarray | None = None
) -> Float[np.ndarray, "shell order"]:
    """Zonal harmonic coefficients of one fibre's signal: a row per shell, by rising b.

    If the file names its shells, it must cover a scan's `b_values`; other shells are dropped.
    """
    response = _response_rows(path, b_values)
    if response.shape[1] < 2 or not response[:, 1].any():
        raise InputError(
            f"{path} is not the response of a fibre. Each row needs a positive first coefficient "
            "(l = 0), followed by those of l = 2, 4, …"
        )
    return response


def read_isotropic_response(
    path: str | Path, b_values: np.ndarray | None = None
) -> Float[np.ndarray, " shell"]:
    """Like `read_response`, for grey matter or CSF: the coefficient of order 0 on each shell."""
    response = _response_rows(path, b_values)
    if response[:, 1:].any():
        raise InputError(f"{path} is not an isotropic response. Give one number per line.")
    return response[:, 0]


def format_response(response: Float[np.ndarray, "shell order"], b_values: np.ndarray) -> str:
    """The text of a response file that MRtrix reads."""
    return f"# Shells: {','.join(f'{b:.0f}' for b in b_values)}\n{format_table(response)}"


def _response_rows(path: str | Path, b_values: np.ndarray | None) -> np.ndarray:
    rows = read_table(path, "response file")
    if not (rows[:, 0] > 0).all():
        raise InputError(f"{path} is not a response: each row needs a positive first coefficient.")
    header = re.search(r"(?im)^#\s*Shells:(.*)$", read_text(path, "response file"))
    shells = _parse_b_values(header[1]) if header else None
    # MRtrix's users often cut rows out of a file and leave its header.
    if b_values is None or shells is None or len(shells) != len(rows):
        return rows
    matches = _on_shell(b_values, shells)
    if (uncovered := ~matches.any(axis=1) & (b_values > LARGEST_UNWEIGHTED_B)).any():
        raise InputError(
            f"The response {path} is for b = {_listed(shells)}, but the scan has b = "
            f"{b_values[uncovered][0]:.0f}. Give this scan's response, or choose with --shells."
        )
    kept = np.flatnonzero(matches.any(axis=0) | (shells <= LARGEST_UNWEIGHTED_B))
    return rows[kept[np.argsort(shells[kept])]]


def _on_shell(b_values: np.ndarray, shells: np.ndarray) -> Bool[np.ndarray, "volume shell"]:
    distance = np.abs(b_values[:, None] - shells)
    nearest = distance == distance.min(axis=1, keepdims=True)
    return nearest & (distance <= np.maximum(SHELL_GAP_B, 0.05 * shells))


def _parse_b_values(text: str) -> np.ndarray | None:
    try:
        values = np.array([float(word) for word in text.replace(",", " ").split()])
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _listed(b_values: np.ndarray) -> str:
    return ", ".join(f"{b:.0f}" for b in b_values)
