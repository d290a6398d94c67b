"""A DSC scan of a stroke, made by delay and convolution rather than by any transport scheme."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jmr.numerics.operators.smoothing import random_field
from jmr.scan.noise import add_rician_noise

_FIELD_OF_VIEW_MM = np.array([230.0, 230.0, 120.0])
_FINE_STEPS = 10


@dataclass(frozen=True, kw_only=True)
class StrokePhantom:
    """A raw series with a frame every second, of which two are dummy frames, and its truth."""

    series: Float[np.ndarray, "x y z frame"]
    affine: Float[np.ndarray, "4 4"]
    mask: Bool[np.ndarray, "x y z"]
    lesion: Bool[np.ndarray, "x y z"]
    midline_normal: Float[np.ndarray, "3"]
    cbf_ml_100ml_min: Float[np.ndarray, "x y z"]
    cbv_ml_100ml: Float[np.ndarray, "x y z"]
    delay_s: Float[np.ndarray, "x y z"]


def stroke_phantom(
    *,
    shape: tuple[int, int, int] = (48, 48, 12),
    frames: int = 45,
    snr: float = 100.0,
    seed: int = 0,
) -> StrokePhantom:
    """A slightly turned brain that a bolus climbs at 20 mm/s, and a lesion where it is slower."""
    random, size_mm = np.random.default_rng(seed), _FIELD_OF_VIEW_MM / shape
    affine = np.diag([*size_mm, 1.0])
    affine[:3, 3] = -size_mm * np.subtract(shape, 1) / 2
    right, ahead, z = (
        np.indices(shape) * size_mm[:, None, None, None] + affine[:3, 3, None, None, None]
    )
    turn = np.deg2rad(random.uniform(-10, 10))
    x, y = np.cos(turn) * right + np.sin(turn) * ahead, np.cos(turn) * ahead - np.sin(turn) * right
    mask = (x / 68) ** 2 + (y / 88) ** 2 + (z / 75) ** 2 < 1
    centre_mm = random.choice([-34, 34]), random.uniform(-25, 25), random.uniform(-10, 10)
    distance = np.sqrt(
        ((x - centre_mm[0]) / 22) ** 2
        + ((y - centre_mm[1]) / 30) ** 2
        + ((z - centre_mm[2]) / 28) ** 2
    )
    ischaemia = (1 - np.tanh(6 * (distance - 1))) / 2

    cbv = 0.04 * (1 + 0.15 * random_field(random, shape, 1.5)) * (1 - 0.3 * ischaemia)
    mtt_s = 4 + 5 * ischaemia
    delay_s = 1 + np.cumsum(size_mm[2] / 20 * (1 + 2 * ischaemia), axis=2)
    time_s = np.arange(frames * _FINE_STEPS) / _FINE_STEPS
    since_s = np.maximum(time_s - 9, 0)
    artery = since_s**3 * np.exp(-since_s / 1.2)
    artery *= 2.5 / artery.max()

    # Tissue curves for a ladder of transit times, looked up at each voxel's own and its delay.
    ladder_s = np.linspace(4, 9, 11)
    table = [
        np.convolve(artery, np.exp(-time_s / t) / t)[: len(time_s)] / _FINE_STEPS for t in ladder_s
    ]
    lags = _FINE_STEPS * (np.arange(frames) - delay_s[mask, None])
    rungs = np.broadcast_to(2 * (mtt_s[mask, None] - 4), lags.shape)
    concentration = np.zeros((*shape, frames))
    concentration[mask] = cbv[mask, None] * ndimage.map_coordinates(
        table, [rungs, lags], order=1, mode="nearest"
    )
    vessels = (np.hypot(np.abs(x) - 15, y) < size_mm[0]) & (z < z.min() + 1.5 * size_mm[2])
    concentration[vessels] = artery[::_FINE_STEPS]

    approach = 1 + 0.3 * np.r_[1, 0.2, np.zeros(frames - 2)]
    clean = 1000 * mask[..., None] * approach * np.exp(-concentration)
    return StrokePhantom(
        series=add_rician_noise(random, clean, 1000 / snr).astype(np.float32),
        affine=affine,
        mask=mask,
        lesion=(distance < 1) & mask,
        midline_normal=np.array([np.cos(turn), np.sin(turn), 0]),
        cbf_ml_100ml_min=6000 * cbv / mtt_s * mask,
        cbv_ml_100ml=100 * cbv * mask,
        delay_s=delay_s * mask,
    )
