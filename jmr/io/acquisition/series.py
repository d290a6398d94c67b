"""A scan's volumes as they were measured: no phase image, and no values that wrapped around."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError, warn
from jmr.io.acquisition.sidecars import Sidecar, read_sidecar
from jmr.io.bids import stem
from jmr.io.images.volumes import Image, data_on_grid, magnitude, read_image
from jmr.io.images.wrapping import applied_slope, wrapped_bits

_PHASE_TYPES, _MAGNITUDE_TYPES = {"P", "PHASE", "PHASE MAP"}, {"M", "MAGNITUDE"}


def read_series(
    path: str | Path,
    *,
    fewest_volumes: int = 2,
    keep_phase: bool = False,
    variable: str | None = None,
) -> Image:
    """Read a 4-D image. A complex one becomes its magnitude, unless `keep_phase`.

    Unsigned values that were stored as signed are mended, and a phase image is refused.
    """
    image = read_image(path, variable=variable)
    if (volumes := image.data.shape[3]) < fewest_volumes:
        raise InputError(
            f"{path} holds {volumes} volume{'s' * (volumes > 1)}. "
            f"Give a 4-D series of at least {fewest_volumes}."
        )
    sidecar = Sidecar(None, {})
    with contextlib.suppress(InputError):  # whoever needs the sidecar tells of its faults
        sidecar = read_sidecar(path)
    refuse_phase_image(image, sidecar)
    return joined_series([image if keep_phase else magnitude(image)])


def refuse_phase_image(image: Image, sidecar: Sidecar) -> None:
    """By its name or its sidecar. A Dixon scan's IN_PHASE image holds magnitudes."""
    labels = f"{sidecar.fields.get('ImageType')},{sidecar.fields.get('ComplexImageComponent')}"
    kinds = {kind.strip() for kind in re.findall(r"[\w ]+", labels.upper())}
    if "_part-phase_" in stem(image.path):
        source = "its name"
    elif kinds & _PHASE_TYPES and not kinds & _MAGNITUDE_TYPES:
        source = sidecar.path
    else:
        return
    raise InputError(f"{image.path} is a phase image, as {source} says. Give the magnitudes.")


def joined_series(images: Sequence[Image]) -> Image:
    """The images' volumes on the first one's grid, with wrapped values mended."""
    first = images[0]
    data = first.data
    if len(images) > 1:
        data = np.concatenate([data_on_grid(image, first.grid) for image in images], axis=3)
    scalings = [image.scaling for image in images for _ in range(image.data.shape[3])]
    if not np.iscomplexobj(data):
        data = _unwrapped(data, np.array(scalings, np.float32), first.path)
    return replace(first, data=data, scaling=(1.0, 0.0))


def _unwrapped(data: np.ndarray, scalings: Float[np.ndarray, "volume 2"], path: Path) -> np.ndarray:
    slopes, intercepts = scalings.T
    lowest, highest = np.fmin.reduce(data, axis=None), np.fmax.reduce(data, axis=None)
    # An intercept may lift a signed type's whole range to zero, and undershoot is shallow.
    if not (slopes.min() > 0 and -np.inf < lowest < min(-highest / 8, 0)):
        return data
    if np.all(scalings == (1, 0)):
        slopes = slopes * applied_slope(data)
    with np.errstate(all="ignore"):
        stored = (data - intercepts) / slopes
    if (bits := wrapped_bits(stored)) is None:
        return data
    wrapped = stored < -0.5
    warn(
        f"{path} holds unsigned values that were stored as signed {bits}-bit ones. "
        f"{np.count_nonzero(wrapped):,} had wrapped around to below zero, and were mended."
    )
    return data + wrapped * slopes * np.float32(2**bits)
