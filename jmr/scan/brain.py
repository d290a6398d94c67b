"""Finding the brain in a head, and telling a head from anything else.

Bone gives no signal. So the brain is the largest thick body of tissue, and what joins it to the
scalp, the eyes or the neck is thin. Lengths are shares of the head's own radius, which suits a
mouse as it does a human, and a single slice as it does a volume. A coil may leave the middle of
the head dark, so brightness is relative to the brain nearby.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jmr.scan.foreground import foreground, largest_part

Mask = Bool[np.ndarray, "x y z"]
Volume = Float[np.ndarray, "x y z"]

_TISSUE_LEVEL = 0.5
"""Of the brain's typical brightness: a voxel at this level is half brain and half bone."""
_BRIDGE_RADIUS = 0.12
"""About 8 mm in an adult. Scalp and nerves are thinner than twice this, the brain stem is not."""
_REGROWTH = 1.25
"""The brain grows back a little further than it was worn down, to regain its corners."""
_SCALP_REACH = 0.35
"""About 22 mm in an adult, within which the skull ends and the scalp begins."""
_SCALP_RISE = 0.03
"""Of the brain's brightness. Scalp stands out from bone by this much, even without its fat."""
_NOISE_RISE = 4.0
"""Deviations of the noise, which along a ray rises by less."""
_LEAST_COVER = 0.25
"""Of the brain's surface. The rest may face the base of the skull, or the edge of the image."""
_LEAST_THICKNESS = 0.55
"""Of the head's radius. A brain lies in the middle of its head, and fills most of it."""
_LEAST_BRAIN_SHARE = 0.25
"""Of the head, which may include the face and the neck. One vial among many is less."""
_FULLEST_IMAGE = 0.8
"""A brain that fills more of the image than this was cropped, and has no room for a scalp."""
_MOST_RAYS = 2000
_SHADING_WIDTH = 0.3
"""About 20 mm in an adult: the deviation of the Gaussian over which a coil's gain is averaged."""
_SHADING_ROUNDS = 4
"""Each finds more of what lies in the dark, and the next reads the gain there."""
_SHADING_VOXELS = 40_000
_FAR = 1e-3
"""Where the brain has less weight than this, the gain returns to the typical one."""
_DARKEST = 0.2
"""Of the typical gain. Half of anything darker is too near the noise."""


def find_brain(contrasts: Sequence[Volume], voxel_size_mm: Float[np.ndarray, "3"]) -> Mask:
    """The brain with its ventricles, from one or more images of a head. It may be empty.

    Each of `contrasts` may show some tissue dark, as long as another shows it bright.
    """
    return _brain_and_head(_unshaded(_brightness(contrasts), voxel_size_mm), voxel_size_mm)[0]


def brain_if_in_a_head(
    contrasts: Sequence[Volume], voxel_size_mm: Float[np.ndarray, "3"]
) -> Mask | None:
    """`find_brain`, or None if no skull and scalp lie around what that finds."""
    brightness = _unshaded(_brightness(contrasts), voxel_size_mm)
    brain, head, head_radius_mm = _brain_and_head(brightness, voxel_size_mm)
    if not 0 < brain.mean() < _FULLEST_IMAGE:
        return None
    radius_mm = float(_depth_mm(brain, voxel_size_mm).max())
    too_small = brain.sum() < _LEAST_BRAIN_SHARE * head.sum()
    if too_small or radius_mm < _LEAST_THICKNESS * head_radius_mm:
        return None
    cover = _scalp_cover(brightness, brain, _SCALP_REACH * radius_mm, voxel_size_mm)
    return brain if cover >= _LEAST_COVER else None


def _brightness(contrasts: Sequence[Volume]) -> Volume:
    """In each voxel the brightest of the contrasts, each relative to its typical tissue."""
    relative = []
    for image in contrasts:
        image = np.nan_to_num(np.abs(image), nan=0, posinf=0)
        tissue = image[foreground(image)]
        # Weighted by brightness, the median is the brain's even where faint scalp outnumbers it.
        typical = _weighted_median(tissue) if tissue.any() else np.inf
        relative.append(image / typical)
    return np.max(relative, axis=0)


def _unshaded(brightness: Volume, voxel_size_mm: np.ndarray) -> Volume:
    """Over the coil's gain, which is the local mean within the brain, found on a coarse grid."""
    extent_mm = np.multiply(brightness.shape, voxel_size_mm)
    step_mm = float(np.min(voxel_size_mm))
    while np.ceil(extent_mm / np.maximum(voxel_size_mm, step_mm)).prod() > _SHADING_VOXELS:
        step_mm *= 1.1
    shape = np.ceil(np.minimum(brightness.shape, extent_mm / step_mm))
    coarse = np.asarray(ndimage.zoom(brightness, shape / brightness.shape, order=1, mode="nearest"))
    size_mm, gain = extent_mm / shape, np.ones_like(coarse)
    for _ in range(_SHADING_ROUNDS):
        brain, _, radius_mm = _brain_and_head(coarse / gain, size_mm)
        if not 0 < radius_mm < np.inf or not brain.any():
            return brightness
        sums, weights = (
            ndimage.gaussian_filter(values, _SHADING_WIDTH * radius_mm / size_mm, mode="constant")
            for values in (coarse * brain, 1.0 * brain)
        )
        gain = np.maximum((sums + _FAR) / (weights + _FAR), _DARKEST)
    return brightness / ndimage.zoom(gain, brightness.shape / shape, order=1, mode="nearest")


def _weighted_median(values: np.ndarray) -> float:
    return float(np.quantile(values, 0.5, weights=values, method="inverted_cdf"))


def _depth_mm(region: Mask, voxel_size_mm: np.ndarray) -> Volume:
    """The distance to the nearest voxel outside. The region is taken to go on beyond the image."""
    if region.all():
        return np.full(region.shape, np.inf)
    return np.asarray(ndimage.distance_transform_edt(region, voxel_size_mm))


def _brain_and_head(brightness: Volume, voxel_size_mm: np.ndarray) -> tuple[Mask, Mask, float]:
    """The brain, all tissue with what it encloses, and the radius of the latter in millimetres."""
    tissue = brightness > _TISSUE_LEVEL
    head = _filled(tissue)
    radius_mm = float(_depth_mm(head, voxel_size_mm).max())
    if head.all() or not head.any():
        return head, head, radius_mm
    bridge_mm = _BRIDGE_RADIUS * radius_mm
    core = largest_part(_depth_mm(tissue, voxel_size_mm) > bridge_mm)
    regrown = tissue & (_depth_mm(~core, voxel_size_mm) <= _REGROWTH * bridge_mm)
    return _filled(largest_part(regrown)), head, radius_mm


def _filled(region: Mask) -> Mask:
    """Without holes in any slice. A ventricle may open to the edge of the image in some of them."""
    filled = region
    for normal in range(3):
        plane = tuple(axis for axis in range(3) if axis != normal)
        filled = filled | ndimage.binary_fill_holes(region, axes=plane)  # pyright: ignore[reportCallIssue, reportOperatorIssue]
    return filled


def _scalp_cover(
    brightness: Volume, brain: Mask, reach_mm: float, voxel_size_mm: np.ndarray
) -> float:
    """The share of rays out of the brain along which the image falls, and then rises again."""
    surface = np.argwhere(brain ^ np.asarray(ndimage.binary_erosion(brain, border_value=1), bool))
    surface = surface[:: len(surface) // _MOST_RAYS + 1]
    outwards_mm = (surface - np.argwhere(brain).mean(axis=0)) * voxel_size_mm
    outwards_mm /= np.maximum(np.linalg.norm(outwards_mm, axis=1, keepdims=True), 1e-9)
    distances_mm = np.linspace(0, reach_mm, 24)
    points = surface + np.multiply.outer(distances_mm, outwards_mm / voxel_size_mm)
    profiles = ndimage.map_coordinates(
        brightness, np.moveaxis(points, -1, 0), order=1, mode="nearest"
    )
    rise = (profiles - np.minimum.accumulate(profiles)).max(axis=0)
    return float(np.mean(rise > _SCALP_RISE + _NOISE_RISE * _dark_noise(brightness)))


def _dark_noise(brightness: Volume) -> float:
    """The deviation of the noise in bone and air, from the differences between neighbours."""
    dark = np.where(brightness < _TISSUE_LEVEL, brightness, np.nan)
    steps = np.abs(np.diff(dark, axis=int(np.argmax(dark.shape))))
    steps = steps[steps > 0]  # a blanked background says nothing
    return float(np.median(steps)) if steps.size else 0.0  # 0.95 deviations, for Gaussian noise
