"""The conventional maps: a curve is CBF times the arterial input convolved with a residue."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from jmr.errors import InputError
from jmr.numerics.compute.batching import map_blocks
from jmr.numerics.compute.precision import product
from jmr.scan.checks import Check, Checked, announced
from jmr.settings.perfusion import BolusSettings

_TRUNCATION = 0.2
_THRESHOLDS = np.geomspace(0.02, 0.3, 12)
_MOST_OSCILLATION = 0.035
_ARTERIAL_VOXELS = 10
_MOST_BLOOD_ML_100ML = 25.0  # a brain has 4, and partial volume in the artery can triple that


@dataclass(frozen=True, kw_only=True)
class BolusMaps(Checked):
    """Volumes are relative to the input function's own, with no haematocrit or density factor."""

    cbf_ml_100ml_min: Float[np.ndarray, "*voxel"]
    cbv_ml_100ml: Float[np.ndarray, "*voxel"]
    mtt_s: Float[np.ndarray, "*voxel"]
    ttp_s: Float[np.ndarray, "*voxel"]
    """From the first frame."""
    tmax_s: Float[np.ndarray, "*voxel"]


def arterial_input(curves: Float[np.ndarray, "voxel frame"]) -> Float[np.ndarray, " frame"]:
    """The mean of the curves that peak highest and narrowest, among the early ones."""
    peaks, peak_frames = curves.max(axis=1), curves.argmax(axis=1)
    widths = (curves > peaks[:, None] / 2).sum(axis=1)
    areas = curves.sum(axis=1)
    # A spike of noise is high and narrow too, but has no area.
    eligible = (areas >= np.quantile(areas, 0.9)) & (widths > 1)
    eligible &= peak_frames <= np.quantile(peak_frames[eligible], 0.5) if eligible.any() else False
    if not eligible.any():
        raise InputError("No voxel looks like an artery. Give the input function with --aif.")
    score = np.where(eligible, peaks / np.maximum(widths, 1), -np.inf)
    best = np.argsort(score)[-min(_ARTERIAL_VOXELS, np.count_nonzero(eligible)) :]
    return curves[best[score[best] >= score.max() / 2]].mean(axis=0)


def bolus_maps(
    curves: np.ndarray, aif: np.ndarray, frame_time_s: float, settings: BolusSettings | None = None
) -> BolusMaps:
    """Deconvolve concentration curves (…, frame) by the singular values of the input's matrix."""
    settings, frames = settings or BolusSettings(), curves.shape[-1]
    if aif.shape != (frames,) or not aif.sum() > 0:
        raise InputError(
            f"The arterial input needs {frames} values of positive sum, but has {aif.size}."
        )
    circulant = settings.deconvolution == "circulant"
    column = aif / aif.sum()
    matrix = (
        linalg.circulant(np.pad(column, (0, frames)))
        if circulant
        else np.tril(linalg.toeplitz(column))
    )
    thresholds = _THRESHOLDS if circulant else [_TRUNCATION]
    thresholds = thresholds if settings.svd_threshold is None else [settings.svd_threshold]
    inverses = np.stack([np.linalg.pinv(matrix, rtol=max(t, 1e-9))[:, :frames] for t in thresholds])
    relative = (curves.reshape(-1, frames) / aif.sum()).astype(np.float32)
    on_device = jnp.asarray(inverses.astype(np.float32))
    height, lag = map_blocks(lambda block: _residue_peak(on_device, block), relative, block=512)

    flow_per_s, volume = np.maximum(height, 0) / frame_time_s, np.maximum(relative.sum(axis=1), 0)
    maps = {
        "cbf_ml_100ml_min": 6000 * flow_per_s,
        "cbv_ml_100ml": 100 * volume,
        "mtt_s": volume / np.where(flow_per_s > 0, flow_per_s, np.inf),
        "ttp_s": float(frame_time_s) * relative.argmax(axis=1),
        # The circulant's second half holds the voxels that fill before the input does.
        "tmax_s": float(frame_time_s) * np.where(lag < frames, lag, 0),
    }
    shaped = {name: values.reshape(curves.shape[:-1]) for name, values in maps.items()}
    return BolusMaps(**shaped, checks=announced(_volume_check(maps["cbv_ml_100ml"])))


def _volume_check(cbv_ml_100ml: np.ndarray) -> Check:
    typical = float(np.median(cbv_ml_100ml))
    return Check.of(
        "blood_volume",
        typical <= _MOST_BLOOD_ML_100ML,
        typical,
        f"The median blood volume is {typical:.3g} ml/100 ml.",
        "No tissue holds so much, so the input is probably no artery, or the tracer does not stay "
        "in the blood. Give an artery with --aif, or disregard CBF, CBV and MTT.",
    )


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
