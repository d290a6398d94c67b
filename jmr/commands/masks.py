"""The voxels that a command fits, and how its report shows them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float

from jmr import io, plot, scan
from jmr.commands.declaration import HeadOptions, ScanOptions
from jmr.errors import InputError, warn
from jmr.plot.maps import map_drawing
from jmr.plot.report import Section
from jmr.scan.foreground import foreground

_ORIGINS = {
    "given": "It was given with --mask.",
    "brain": "It is the brain as found in the scan. If that is wrong, give --mask, or keep all "
    "that stands out with --auto-mask foreground.",
    "foreground": "It is all that stands out from the background. To fit only the brain, give "
    "--mask or --auto-mask brain.",
    "own": "The method found it in the scan. If it is wrong, give --mask.",
    "whole": "It is the whole image, since no --mask was given.",
}


@dataclass(frozen=True)
class ChosenMask:
    """A mask, where it came from, and an image to draw it on."""

    voxels: Bool[np.ndarray, "x y z"]
    origin: Literal["given", "brain", "foreground", "own", "whole"]
    anatomy: Float[np.ndarray, "x y z"]


def mean_volume(image: io.Image, volumes: Any = slice(None)) -> Float[np.ndarray, "x y z"]:
    """The mean magnitude of some volumes, with zero for what is not finite."""
    numbers = np.arange(image.data.shape[3])[volumes]
    total = np.zeros_like(image.data[..., 0], np.float64)
    for number in numbers:  # one by one, which spares copies of the scan
        sizes = np.abs(image.data[..., number])
        np.add(total, sizes, out=total, where=np.isfinite(sizes))
    return total / len(numbers)


def require_foreground(image: io.Image, anatomy: np.ndarray) -> Bool[np.ndarray, "x y z"]:
    if not (mask := foreground(anatomy)).any():
        raise InputError(f"{image.path} holds no signal. Check the scan.")
    return mask


def given_mask(options: ScanOptions, grid: io.Grid) -> Bool[np.ndarray, "x y z"]:
    assert options.mask is not None
    return io.read_mask(options.mask, grid, ignore_origin=options.ignore_mask_origin)


def choose_mask(
    image: io.Image, options: HeadOptions, volumes: Any, contrasts: Sequence[Any]
) -> ChosenMask:
    """The given mask, the brain or the foreground.

    The foreground is that of the mean of `volumes`. The brain is sought in the mean of each set of
    volumes in `contrasts`.
    """
    anatomy = mean_volume(image, volumes)
    if options.mask is not None:
        if options.auto_mask != "auto":
            warn("'auto-mask' has no effect, since a mask is given.")
        return ChosenMask(given_mask(options, image.grid), "given", anatomy)
    whole = ChosenMask(require_foreground(image, anatomy), "foreground", anatomy)
    if options.auto_mask == "foreground":
        return whole
    find = scan.find_brain if options.auto_mask == "brain" else scan.brain_if_in_a_head
    brain = find([mean_volume(image, own) for own in contrasts], image.grid.voxel_size_mm)
    if brain is None:
        return whole
    if not brain.any():
        raise InputError(f"No brain was found in {image.path}. Give --mask.")
    return ChosenMask(brain, "brain", anatomy)


def mask_section(mask: ChosenMask, grid: io.Grid) -> Section:
    text = f"The mask, outlined in red, has {mask.voxels.sum():,} voxels. {_ORIGINS[mask.origin]}"
    layer = plot.Layer(mask.anatomy, "mean signal", colours="gray", outline=mask.voxels)
    return Section("Mask", text, map_drawing([layer], grid.affine))
