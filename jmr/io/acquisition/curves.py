"""One value per frame of a series."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError
from jmr.io.files import content_lines, is_image, parse_rows
from jmr.io.images.volumes import Image, read_mask


def read_curve(path: str | Path, series: Image) -> Float[np.ndarray, " frame"]:
    """The series' mean within a NIfTI mask, or a text file's single row or column.

    The text may have a header line, and a column of rising times or frame numbers.
    """
    if is_image(path):
        curve = series.data[read_mask(path, series.grid)].mean(axis=0, dtype=np.float64)
        if not np.isfinite(curve).all():
            raise InputError(
                f"The series holds NaN within the mask {path}. Leave those voxels out."
            )
        return curve
    lines, frames = content_lines(path, "curve"), series.data.shape[3]
    named = len(lines) > 1 and all(
        cell[:1].isalpha() and cell.lower() not in ("nan", "inf") for cell in lines[0][1]
    )
    table = parse_rows(lines[named:], f"curve {path}")
    counters = (np.diff(table, axis=0) > 0).all(axis=0) & (len(table) == frames)
    if counters.all():
        raise InputError(f"The curve {path} only rises, like a column of times. Give the values.")
    table = table[:, ~counters]
    if table.shape not in ((frames, 1), (1, frames)):
        raise InputError(
            f"The curve {path} has {table.shape[0]}×{table.shape[1]} values, but {series.path} has "
            f"{frames} frames. Give one value for each."
        )
    return table.ravel()
