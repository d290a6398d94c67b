"""Measured maps of the transmit field."""

from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from jmr.errors import InputError, warn
from jmr.gaps import filled_from_nearest
from jmr.io.images.grid import Grid
from jmr.io.images.volumes import read_map

_PLAUSIBLE_RATIO = (0.2, 1.8)


def read_b1(
    path: str | Path, grid: Grid, mask: Bool[np.ndarray, "x y z"]
) -> Float[np.ndarray, "x y z"]:
    """B1 as a ratio, from a map in percent or in ratios. Gaps take the nearest good value."""
    b1 = np.nan_to_num(read_map(path, grid), posinf=0, neginf=0)
    typical = float(np.median(b1[mask]))
    b1 = b1 / 100 if typical > 10 else b1
    good = (b1 >= _PLAUSIBLE_RATIO[0]) & (b1 <= _PLAUSIBLE_RATIO[1])
    if good[mask].mean() < 0.5:
        raise InputError(
            f"The B1 map {path} has a median of {typical:g} in the mask. "
            "Give it in percent (near 100) or as a ratio (near 1), covering the mask."
        )
    if gaps := np.count_nonzero(mask & ~good):
        warn(f"{gaps} voxels of {path} hold no plausible B1, and took that of the nearest voxel.")
        b1 = filled_from_nearest(b1, good)
    return b1
