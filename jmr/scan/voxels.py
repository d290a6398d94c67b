"""Between volumes and lists of the voxels in a mask."""

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jmr.errors import InputError, warn
from jmr.numerics.compute.batching import map_threads


def unmask(
    values: Shaped[np.ndarray, "voxel ..."], mask: Bool[np.ndarray, "..."]
) -> Shaped[np.ndarray, "..."]:
    """The float32 volume that holds `values` in the mask and zero elsewhere."""
    volume = np.zeros(mask.shape + values.shape[1:], np.float32)
    volume[mask] = values
    return volume


def listed(
    series: np.ndarray, mask: Bool[np.ndarray, "x y z"]
) -> Float[np.ndarray, "voxel volume"]:
    """The mask's voxels in float32."""
    if abs(series.strides[0]) > abs(series.strides[-1]):
        return series[mask].astype(np.float32, copy=False)
    # In a file's order, x runs fastest. Reading slice by slice in that order is twice as quick.
    rows = (np.cumsum(mask) - 1).reshape(mask.shape)
    voxels = np.empty((np.count_nonzero(mask), series.shape[3]), np.float32)

    def copy_slice(z: int) -> None:
        inside = mask.T[z]
        voxels[rows.T[z][inside]] = series[:, :, z].swapaxes(0, 1)[inside]

    list(map_threads(copy_slice, range(mask.shape[2])))
    return voxels


def usable_voxels(
    series: np.ndarray, mask: np.ndarray | None, *, need_signal: bool = True
) -> Bool[np.ndarray, "x y z"]:
    """The mask without voxels that are not finite or, if `need_signal`, hold only zeros."""
    if series.ndim != 4:
        raise InputError(f"The series must have the axes x, y, z, volume; it has {series.shape}.")
    mask = np.ones(series.shape[:3], bool) if mask is None else np.asarray(mask, bool)
    if mask.shape != series.shape[:3]:
        raise InputError(f"The mask has shape {mask.shape}, but the series {series.shape[:3]}.")
    usable = mask & np.isfinite(series).all(axis=-1)
    if need_signal:
        usable &= series.any(axis=-1)
    fault = "NaN, infinite or no signal" if need_signal else "NaN or infinite values"
    if not usable.any():
        raise InputError(f"Every voxel in the mask holds {fault}. Check the scan and the mask.")
    if left_out := np.count_nonzero(mask & ~usable):
        warn(f"{left_out} voxels in the mask hold {fault}, and were left out.")
    return usable


def bounding_box(mask: Bool[np.ndarray, "..."], margin: int = 0) -> tuple[slice, ...]:
    return tuple(
        slice(max(int(indices.min()) - margin, 0), int(indices.max()) + 1 + margin)
        for indices in np.nonzero(mask)
    )
