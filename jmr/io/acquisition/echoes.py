"""Multi-echo series, from one 4-D file or one file per echo."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from jmr.errors import InputError, warn
from jmr.io.acquisition.echo_times import echo_timing
from jmr.io.acquisition.series import joined_series, refuse_phase_image
from jmr.io.acquisition.sidecars import Sidecar, read_sidecar
from jmr.io.bids import stem
from jmr.io.images.arrays import ARRAY_SUFFIXES
from jmr.io.images.philips import PHILIPS_SUFFIXES, read_philips_echoes
from jmr.io.images.volumes import Image, magnitude, read_image

_NO_MAGNITUDE_TYPES = {"P", "PHASE", "R", "REAL", "I", "IMAGINARY"}
_NO_MAGNITUDE_NAME = re.compile(r"_part-(phase|real|imag)_|_(ph|real|imaginary)$")


@dataclass(frozen=True)
class EchoSeries:
    """Echoes in the order of their times, which are evenly spaced."""

    image: Image
    first_echo_ms: float
    spacing_ms: float
    gradient_echoes: bool | None = None
    """Whether the sidecar names gradient echoes alone. None if it names no sequence."""
    slice_selective: bool | None = None
    """Whether it says that the scan is 2-D. None if it does not say."""


def read_echo_series(
    paths: Sequence[str | Path],
    spacing_ms: float | None = None,
    first_echo_ms: float | None = None,
    *,
    variable: str | None = None,
) -> EchoSeries:
    """Read and order the echoes. Given times win over the sidecars' `EchoTime`.

    Without `EchoTime`, the first echo comes after one spacing. Phase images and derived maps among
    the files are left out. `variable` names the array in a MATLAB or NumPy file.
    """
    needs_sidecar = spacing_ms is None or len(paths) > 1
    files = _only_echoes([_read_file(Path(path), variable, needs_sidecar) for path in paths])
    images, sidecars = [image for image, _ in files], [sidecar for _, sidecar in files]
    if len(images) == 1:
        images = [_as_one_slice(images[0])]
    name = str(images[0].path) + (f" and {len(images) - 1} more" if len(images) > 1 else "")
    image = joined_series(images)
    if image.data.shape[3] < 2:
        raise InputError(f"{name} holds one volume. Give a 4-D series, or one file per echo.")
    timing = echo_timing(images, sidecars, name, spacing_ms, first_echo_ms)
    sequence, kind = (sidecars[0].words(key) for key in ("ScanningSequence", "MRAcquisitionType"))
    return EchoSeries(
        image if timing.order is None else replace(image, data=image.data[..., timing.order]),
        timing.first_echo_ms,
        timing.spacing_ms,
        gradient_echoes="GR" in sequence and "SE" not in sequence if sequence else None,
        slice_selective="2D" in kind if kind else None,
    )


def _read_file(path: Path, variable: str | None, needs_sidecar: bool) -> tuple[Image, Sidecar]:
    if path.suffix.lower() in PHILIPS_SUFFIXES and variable is None:
        image, fields = read_philips_echoes(path)
        return image, Sidecar(str(path), fields)
    image = magnitude(read_image(path, variable=variable))
    try:
        return image, read_sidecar(path)
    except InputError as error:
        if needs_sidecar:
            raise
        warn(f"{error} It was not used.")
        return image, Sidecar(None, {})


def _only_echoes(files: list[tuple[Image, Sidecar]]) -> list[tuple[Image, Sidecar]]:
    """A converter writes all that the scanner made into one folder, which a wildcard then takes.

    A kind of image is left out only beside a better kind: all echoes may be real, or filtered.
    """

    def rank(image: Image, sidecar: Sidecar) -> tuple[bool, bool]:
        kinds = sidecar.words("ImageType")
        is_part = _NO_MAGNITUDE_TYPES & kinds or _NO_MAGNITUDE_NAME.search(stem(image.path))
        return bool(is_part), bool(kinds & {"DERIVED", "MAP"})

    ranks = [rank(*file) for file in files]
    kept = [file for file, own in zip(files, ranks, strict=True) if own == min(ranks)]
    for image, sidecar in kept:
        refuse_phase_image(image, sidecar)
    if others := [
        image.path for (image, _), own in zip(files, ranks, strict=True) if own != min(ranks)
    ]:
        more = f" and {len(others) - 1} more" * (len(others) > 1)
        warn(f"Phase images and derived maps are no echoes. Left out: {others[0]}{more}.")
    return kept


def _as_one_slice(image: Image) -> Image:
    """MATLAB drops the axis of a single slice, and a lone 3-D array can be nothing else."""
    x, y, z, volumes = image.data.shape
    if image.path.suffix.lower() not in ARRAY_SUFFIXES or volumes > 1 or z == 1:
        return image
    warn(f"The array in {image.path} has three axes. It was taken to be one slice of {z} echoes.")
    return Image(image.path, image.data.swapaxes(2, 3), replace(image.grid, shape=(x, y, 1)))
