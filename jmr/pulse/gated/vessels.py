"""Vessels among all that pulsates: thin and long, unlike a sheet of cortex or a pool of CSF."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from jmr.pulse.gated.segments import split_at_branches, trace_course
from jmr.pulse.neighbourhoods import BLOCK, NEIGHBOURS, connected_parts, gather, without_specks
from jmr.scan.brain import brain_if_in_a_head

_SHORTEST_VOXELS = 8
_WIDEST_VOXELS = 11
_CONTRAST = 2.0
_RING_VOXELS, _WIDE_RING_MM = 3.5, 9.0
_RING_QUANTILE = 0.58
"""A vessel crosses less than the rest of a ring around it. A sheet fills half, even at its rim."""
_RING_POINTS = 24
_LEAST_THIN_SHARE = 0.6
_BRAIN_MARGIN_MM = 5.0
"""The basal arteries and the sinuses lie on the brain, up to their own width from its tissue."""


def find_segments(
    amplitude: Float[np.ndarray, "x y z"],
    certain: Bool[np.ndarray, "x y z"],
    likely: Bool[np.ndarray, "x y z"],
    size_mm: Float[np.ndarray, "3"],
) -> Int[np.ndarray, "x y z"]:
    """Labels from 1, cut at forks. Voxels that only `likely` pulsate can join `certain` ones."""
    smooth = ndimage.uniform_filter(amplitude, 3)
    tissue = ndimage.grey_opening(smooth, 3 * (_WIDEST_VOXELS,), mode="constant")
    strong = without_specks(likely & (amplitude > _CONTRAST * tissue), _SHORTEST_VOXELS)
    thin = _is_thin(amplitude, strong, size_mm)
    # At a fork a vessel is no longer thin, but it is near thin ones.
    parts = connected_parts(ndimage.binary_dilation(thin, BLOCK, 2, mask=strong))
    labels = np.zeros(amplitude.shape, np.int64)
    for part, box in enumerate(ndimage.find_objects(parts), start=1):
        inside = parts[box] == part
        if certain[box][inside].sum() < _SHORTEST_VOXELS:
            continue
        if thin[box][inside].mean() < _LEAST_THIN_SHARE:
            inside &= thin[box]
        for vessel in _long_parts(without_specks(inside, _SHORTEST_VOXELS), size_mm):
            labels[box] += np.where(vessel > 0, vessel + labels.max(), 0)
    return labels


def beyond_the_brain(
    anatomy: Float[np.ndarray, "x y z"], size_mm: Float[np.ndarray, "3"]
) -> Bool[np.ndarray, "x y z"]:
    """An image that shows no skull has no such voxels."""
    if (brain := brain_if_in_a_head([anatomy], size_mm)) is None:
        return np.zeros(anatomy.shape, bool)
    return np.asarray(ndimage.distance_transform_edt(~brain, size_mm)) > _BRAIN_MARGIN_MM


def segments_mostly_in(
    labels: Int[np.ndarray, "x y z"], region: Bool[np.ndarray, "x y z"]
) -> Bool[np.ndarray, "x y z"]:
    is_inside = 2 * np.bincount(labels.ravel(), region.ravel()) > np.bincount(labels.ravel())
    return is_inside[labels] & (labels > 0)


def _long_parts(region: np.ndarray, size_mm: np.ndarray) -> Iterator[np.ndarray]:
    """The segments of each connected part that has a long and slender one."""
    parts = connected_parts(region)
    for part in range(1, parts.max() + 1):
        pieces = split_at_branches(parts == part)
        for inside in (pieces == piece for piece in range(1, pieces.max() + 1)):
            length_mm = trace_course(inside, size_mm).distance_mm.max() + size_mm.min()
            width_mm = np.sqrt(inside.sum() * size_mm.prod() / length_mm)
            if length_mm >= max(_SHORTEST_VOXELS * size_mm.min(), 2.5 * width_mm):
                yield pieces
                break


def _is_thin(amplitude: np.ndarray, candidates: np.ndarray, size_mm: np.ndarray) -> np.ndarray:
    """Whether a voxel stands out from most of the ring around it, in whichever plane that lies."""
    thin = np.zeros(candidates.shape, bool)
    for radius in {_RING_VOXELS, max(_RING_VOXELS, _WIDE_RING_MM / size_mm.mean())}:
        voxels = np.argwhere(candidates & ~thin)
        for ring in _rings(radius):  # most voxels fail an early ring, and are spared the others
            layers = gather(amplitude, voxels, ring.reshape(-1, 3)).reshape(-1, *ring.shape[:2])
            around = np.quantile(layers.max(axis=1), _RING_QUANTILE, axis=1)
            voxels = voxels[amplitude[tuple(voxels.T)] > _CONTRAST * around]
        thin[tuple(voxels.T)] = True
    return thin


def _rings(radius: float) -> Iterator[Int[np.ndarray, "layer point 3"]]:
    """Three layers each, so that one of the rings follows any sheet that is bent or tilted."""
    angles = 2 * np.pi * np.arange(_RING_POINTS) / _RING_POINTS
    circle = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    for normal in NEIGHBOURS[: len(NEIGHBOURS) // 2]:
        axes = np.linalg.svd(normal[None])[2]
        yield np.rint([circle @ axes[1:] + side * axes[0] for side in (-1, 0, 1)]).astype(int)
