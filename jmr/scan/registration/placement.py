"""Where the patches lie: on the strongest contrast of a blurred and thinned reference."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jmr.numerics.compute.precision import single
from jmr.numerics.operators.separable import gaussian_matrix
from jmr.numerics.operators.splines import spline_matrix
from jmr.scan.registration.patches import Patches

_MOST_VOXELS_ACROSS = 100
"""A finer image is thinned. For a head that leaves voxels of 2 to 4 mm."""
_PATCHES, _PATCH_SIDE = 1024, 8
_COARSE_BLUR, _FINE_BLUR = 2.0, 0.6
"""In thinned voxels. The first finds a head that is several voxels away."""
_SHARP = 1e-3
_MOST_BLANK = 0.02
"""The share of blank voxels in the blur around any point of a patch."""
_LEAST_CONTRAST = 1e-5
"""Of the largest value. Less is an error of rounding."""


def place_patches(
    reference: Float[np.ndarray, "x y z"],
    blank: Bool[np.ndarray, "x y z"],
    size_mm: Float[np.ndarray, "3"],
    slice_axis: int,
    *,
    coarse: bool,
) -> Patches:
    """`blank` voxels were filled in by a mask or the scanner. Their edge does not move."""
    shape, in_plane = np.array(reference.shape), np.arange(3) != slice_axis
    thinned_mm = (size_mm * np.ceil(shape / _MOST_VOXELS_ACROSS))[in_plane].max()
    strides = np.maximum(np.round(thinned_mm / size_mm, 2), 1).astype(int)
    widths = (_COARSE_BLUR if coarse else _FINE_BLUR) * thinned_mm / size_mm
    if not coarse and strides[slice_axis] == 1:
        widths[slice_axis] = _SHARP  # a blur would stop at the slab's faces, which do not move
    blurs = [_thinning(*own) for own in zip(reference.shape, widths, strides, strict=True)]
    thinned, near_blank = (_along_axes(volume, blurs) for volume in (reference, blank))

    voxels = _tiles(np.array(thinned.shape), in_plane, spacing=1 + coarse)
    is_measured = near_blank[tuple(voxels)].max(axis=1) < _MOST_BLANK
    contrast = thinned[tuple(voxels)].std(axis=1) * is_measured
    chosen = np.resize(np.argsort(-contrast, kind="stable"), _PATCHES)
    has_contrast = contrast[chosen] > _LEAST_CONTRAST * np.abs(reference).max()
    middle, step_mm = (shape - 1) / 2 / strides, size_mm * strides
    return Patches(
        filters=tuple(single(spline_matrix(len(own)) @ own) for own in blurs),
        points_mm=single((voxels[:, chosen] - middle[:, None, None]) * step_mm[:, None, None]),
        is_used=single(has_contrast & (np.arange(_PATCHES) < len(contrast))),
        step_mm=single(step_mm),
        middle=single(middle),
    )


def _tiles(
    shape: np.ndarray, in_plane: np.ndarray, spacing: int
) -> Int[np.ndarray, "3 tile point"]:
    """Overlapping squares within the slices. They are smaller in a tiny image."""
    sides = np.where(in_plane, np.minimum(_PATCH_SIDE, (shape + 1) // 2), 1)
    offsets = spacing * np.indices(sides.tolist()).reshape(3, -1)
    room, steps = shape - offsets[:, -1], np.maximum(sides // 2, 1)
    starts = [np.arange(0, own, step) for own, step in zip(room, steps, strict=True)]
    return np.reshape(np.meshgrid(*starts), (3, -1, 1)) + offsets[:, None]


def _thinning(length: int, width: float, stride: int) -> Float[np.ndarray, "new old"]:
    matrix = gaussian_matrix(length, width, reach=4)[::stride]
    return matrix / matrix.sum(axis=1, keepdims=True)


def _along_axes(volume: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    """On the host, since one volume is not worth a compilation."""
    for matrix in matrices:
        volume = np.tensordot(volume, matrix.astype(np.float32), (0, 1))
    return volume
