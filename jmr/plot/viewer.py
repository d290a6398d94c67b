"""Whole maps, packed small enough for a page in which a reader moves through their slices."""

import base64
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from isal import isal_zlib
from jaxtyping import Bool

from jmr.plot.drawing.colours import levels, palette
from jmr.plot.maps import Layer, upright, upright_size_mm

_MOST_BYTES = 6_000_000
"""Of all the maps before compression. As text that is 8 MB at worst, and mostly under half."""


def packed_maps(
    layers: Sequence[Layer], mask: Bool[np.ndarray, "x y z"], affine: np.ndarray
) -> dict[str, Any]:
    """What `viewer.js` draws: the mask's box in upright axes, at a byte for each value.

    If that is too much, only every second voxel is kept, or fewer still.
    """
    size_mm, places = upright_size_mm(affine), np.argwhere(upright(mask, affine))
    first, lengths = places.min(axis=0), np.ptp(places, axis=0) + 1
    channels = sum(math.prod(layer.volume.shape[3:]) for layer in layers)
    strides = np.ones(3, int)
    while channels * np.prod(-(-lengths // strides)) > _MOST_BYTES:
        strides[np.argmin(np.where(lengths > strides, strides * size_mm, np.inf))] += 1
    box = tuple(map(slice, first, first + lengths, strides))
    return {
        "shape": (-(-lengths // strides)).tolist(),
        "sizeMm": (strides * size_mm).tolist(),
        "thinned": bool(strides.max() > 1),
        "maps": [_packed(layer, upright(layer.volume, affine)[box]) for layer in layers],
    }


def _packed(layer: Layer, volume: np.ndarray) -> dict[str, Any]:
    volume = np.nan_to_num(volume.astype(np.float32), posinf=0, neginf=0)
    low, high = layer.limits or _limits(volume)
    return {
        "label": layer.label,
        "limits": [low, high],
        "palette": None if volume.ndim == 4 else _as_text(palette(layer.colours)),
        "levels": _as_text(levels(volume, (low, high))),
    }


def _limits(volume: np.ndarray) -> tuple[float, float]:
    """Zero, and all but the outer hundredths of the other values."""
    values = volume[volume != 0]
    low, high = (
        np.quantile(values[:: values.size // 20_000 + 1], [0.01, 0.99]) if values.size else (0, 1)
    )
    return min(float(low), 0.0), max(float(high), 1e-30)


def _as_text(values: np.ndarray) -> str:
    return base64.b64encode(isal_zlib.compress(values.tobytes(), 1)).decode()
