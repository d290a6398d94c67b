"""Deconvolution by the singular values of the input's matrix, for evenly spaced frames."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from jmr.numerics.compute import block_sizes
from jmr.numerics.compute.batching import map_blocks
from jmr.numerics.compute.precision import product
from jmr.settings.perfusion import BolusSettings

_TRUNCATION = 0.2
_THRESHOLDS = np.geomspace(0.02, 0.3, 12)
_MOST_OSCILLATION = 0.035


def svd_maps(
    curves: Float[np.ndarray, "voxel frame"],
    aif: Float[np.ndarray, " frame"],
    frame_time_s: float,
    settings: BolusSettings,
) -> dict[str, np.ndarray]:
    """By the names of `BolusMaps`."""
    frames, circulant = len(aif), settings.deconvolution == "circulant"
    column = aif / aif.sum()
    matrix = (
        linalg.circulant(np.pad(column, (0, frames)))
        if circulant
        else np.tril(linalg.toeplitz(column))
    )
    thresholds = _THRESHOLDS if circulant else [_TRUNCATION]
    thresholds = thresholds if settings.svd_threshold is None else [settings.svd_threshold]
    inverses = np.stack([np.linalg.pinv(matrix, rtol=max(t, 1e-9))[:, :frames] for t in thresholds])
    relative = (curves / aif.sum()).astype(np.float32)
    on_device = jnp.asarray(inverses.astype(np.float32))
    height, lag = map_blocks(partial(_residue_peak, on_device), relative, block=block_sizes.CURVES)

    flow_per_s, volume = np.maximum(height, 0) / frame_time_s, np.maximum(relative.sum(axis=1), 0)
    return {
        "cbf_ml_100ml_min": 6000 * flow_per_s,
        "cbv_ml_100ml": 100 * volume,
        "mtt_s": volume / np.where(flow_per_s > 0, flow_per_s, np.inf),
        "ttp_s": frame_time_s * relative.argmax(axis=1),
        # The circulant's second half holds the voxels that fill before the input does.
        "tmax_s": frame_time_s * np.where(lag < frames, lag, 0),
    }


@jax.jit
def _residue_peak(
    inverses: Float[Array, "threshold lag frame"], curves: Array
) -> tuple[Array, Array]:
    """The height and lag of the first residue that oscillates little, or else of the last."""
    residues = product(inverses, curves.T[None])
    oscillation = jnp.abs(jnp.diff(residues, 2, axis=1)).mean(axis=1)
    calm = (oscillation < _MOST_OSCILLATION * residues.max(axis=1)).at[-1].set(True)
    chosen = jnp.take_along_axis(residues, calm.argmax(axis=0)[None, None], axis=0)[0]
    return chosen.max(axis=0), chosen.argmax(axis=0)
