"""The grid of the maps, from the header's two spaces and the readouts' positions."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jmr.errors import InputError, warn
from jmr.io.images.grid import Grid
from jmr.io.kspace.mrd.header import Encoding, Space
from jmr.io.kspace.scan import require_finite, unplaced_grid

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0])
"""Its own inverse."""
SAME_SIZE = 0.01
"""Headers round their fields of view, so sizes within this ratio of each other are the same."""
_SMALLEST_FIELD_OF_VIEW_MM = 2  # anything less was written in metres
_SAME_DIRECTION = 0.01  # about half a degree
_SAME_PLACE = 0.1  # of the slices' thickness or spacing


def with_field_of_view(
    encoding: Encoding, given_mm: tuple[float, float, float] | None, slices: int, path: Path
) -> Encoding:
    """With fields of view that can be used. That of a 2-D scan is one slice thick."""
    encoded, reconstructed = encoding.encoded, encoding.reconstructed
    own_mm = np.array([encoded.field_of_view_mm, reconstructed.field_of_view_mm])
    is_stated = np.isfinite(own_mm).all() and own_mm.min() > 0
    if given_mm is None:
        if not is_stated or own_mm[:, :2].min() < _SMALLEST_FIELD_OF_VIEW_MM:
            sizes = " and ".join("×".join(f"{size:g}" for size in space) for space in own_mm)
            raise InputError(
                f"The header of {path} gives fields of view of {sizes} mm. Give --field-of-view."
            )
        return encoding
    size_mm = np.divide(given_mm, (1, 1, slices / reconstructed.matrix[2] if slices > 1 else 1))
    oversampling = own_mm[0] / own_mm[1] if is_stated else encoded.matrix / reconstructed.matrix
    return replace(
        encoding,
        encoded=Space(encoded.matrix, size_mm * oversampling),
        reconstructed=Space(reconstructed.matrix, size_mm),
    )


def map_space(encoding: Encoding, is_stack: bool) -> tuple[Space, Int[np.ndarray, " 3"]]:
    """The space of the maps, and the matrix that covers the encoded field of view with its voxels.

    It is the reconstructed space, but never coarser than the encoded one, whose k-space would wrap.
    """
    encoded, wanted = encoding.encoded, encoding.reconstructed
    is_coarser = wanted.voxel_mm > (1 + SAME_SIZE) * encoded.voxel_mm
    voxel_mm = np.where(is_coarser, encoded.voxel_mm, wanted.voxel_mm)
    matrix = np.rint(wanted.field_of_view_mm / voxel_mm).astype(int)
    covering = np.rint(encoded.field_of_view_mm / voxel_mm).astype(int)
    if is_stack:  # kz is in whole steps, so the slices must fill the encoded slab exactly
        voxel_mm[2] = encoded.field_of_view_mm[2] / covering[2]
        matrix[2] = min(matrix[2], covering[2])
    else:
        voxel_mm[2], matrix[2], covering[2] = wanted.voxel_mm[2], 1, 1
    return Space(matrix, matrix * voxel_mm), np.maximum(matrix, covering)


def place(heads: np.ndarray, space: Space, path: Path) -> tuple[Grid, Int[np.ndarray, " readout"]]:
    """The grid, and each readout's slice on it. `space` is that of one slice or slab."""
    _, firsts, slices = np.unique(heads["idx"]["slice"], return_index=True, return_inverse=True)
    shape = tuple((space.matrix * (1, 1, len(firsts))).tolist())
    require_finite(heads["position"], "positions", path)
    positions_mm, voxel_mm = heads["position"][firsts].astype(float), space.voxel_mm
    if np.abs(heads["position"] - positions_mm[slices]).max() > _SAME_PLACE * voxel_mm[2]:
        raise InputError(
            f"Readouts of one slice of {path} lie at different positions. Number the slices in "
            "the counter 'slice', and give each one position."
        )
    axes = _axes(heads, path)
    if axes is None or (len(firsts) > 1 and not np.ptp(positions_mm, axis=0).any()):
        warn(
            f"{path} does not say {'how' if axes is None else 'where'} its slices lie. The maps "
            "have the right voxel size, but not the scan's position or orientation."
        )
        return unplaced_grid(shape, voxel_mm), slices

    order = np.argsort(positions_mm @ axes[:, 2])
    positions_mm = positions_mm[order]
    if len(order) > 1:
        voxel_mm[2] = _spacing_mm(positions_mm, axes[:, 2], path)
    affine = np.eye(4)
    affine[:3, :3] = LPS_TO_RAS @ axes * voxel_mm
    # A position is that of the voxel n//2, where the Fourier transform has its origin.
    affine[:3, 3] = LPS_TO_RAS @ positions_mm[0] - affine[:3, :3] @ (space.matrix // 2)
    return Grid(shape, affine), np.argsort(order)[slices]


def _axes(heads: np.ndarray, path: Path) -> Float[np.ndarray, "3 3"] | None:
    """The directions of reading, phase and slice in LPS, as columns."""
    each = np.stack([heads[name] for name in ("read_dir", "phase_dir", "slice_dir")], axis=-1)
    require_finite(each, "directions", path)
    if not each[..., :2].any():
        return None
    axes = each[0].astype(float)
    if np.abs(each - axes).max() > _SAME_DIRECTION:
        raise InputError(
            f"The readouts of {path} have different directions. Give parallel slices, and put "
            "the rotation of each arm into the trajectory."
        )
    if not axes[:, 2].any():
        axes[:, 2] = np.cross(axes[:, 0], axes[:, 1])
    if not np.allclose(axes.T @ axes, np.eye(3), 0, _SAME_DIRECTION):
        raise InputError(
            f"read_dir, phase_dir and slice_dir in {path} are not perpendicular unit vectors. "
            "Correct them, or set them all to zero."
        )
    return axes / np.linalg.norm(axes, axis=0)


def _spacing_mm(positions_mm: np.ndarray, normal: np.ndarray, path: Path) -> float:
    heights_mm = positions_mm @ normal
    spacing_mm = np.ptp(heights_mm) / (len(heights_mm) - 1)
    even_mm = positions_mm[0] + np.outer(spacing_mm * np.arange(len(heights_mm)), normal)
    if np.abs(positions_mm - even_mm).max() >= _SAME_PLACE * spacing_mm:
        raise InputError(
            f"The slices of {path} are not evenly spaced along their normal, so they form no "
            "grid. Save each slice, or each even group, in its own file."
        )
    return float(spacing_mm)
