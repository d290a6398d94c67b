"""A DSC scan of a head with a stroke, with what makes a measured one hard.

It has recirculation, arteries thinner than a voxel, a sinus, a scalp, interleaved slices and
motion. Tissues mix in the signal, on a grid that is twice as fine in each slice.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jmr.numerics.operators.smoothing import random_field
from jmr.scan.noise import add_rician_noise

_FIELD_OF_VIEW_MM = np.array([180.0, 210.0, 60.0])
_STEP_S = 0.05
_ARTERIAL_PEAK = 4.0  # of −ln(S/S₀) in pure blood
_TISSUE_GAIN = 3.0  # tracer in small vessels dephases more than it does in large ones


@dataclass(frozen=True)
class _Tissue:
    brightness: float
    blood_volume: float = 0.0
    mtt_s: float = 4.0
    delay_s: float = 0.0


_TISSUES = {
    "air": _Tissue(0.0),
    "scalp": _Tissue(0.6, 0.01, 20, 3),
    "skull": _Tissue(0.05),
    "fluid": _Tissue(1.5),
    "grey": _Tissue(1.0, 0.04, 4, 0.5),
    "white": _Tissue(0.8, 0.02, 5, 1.2),
    "penumbra": _Tissue(0.95, 0.035, 10, 5),
    "core": _Tissue(0.95, 0.015, 12, 8),
    "artery": _Tissue(0.9, 1 / _TISSUE_GAIN, 0.1, 0),
    "sinus": _Tissue(1.2, 1 / _TISSUE_GAIN, 2, 3.5),
}


@dataclass(frozen=True, kw_only=True)
class HeadPhantom:
    """A raw series, and the truth before any motion."""

    series: Float[np.ndarray, "x y z frame"]
    affine: Float[np.ndarray, "4 4"]
    frame_time_s: float
    slice_times_s: Float[np.ndarray, " z"]
    tissues: dict[str, Bool[np.ndarray, "x y z"]]
    """The voxels that each of `grey`, `white`, `penumbra`, `core` and others fills alone."""
    mtt_s: Float[np.ndarray, "x y z"]
    arterial_peak_s: float


def head_phantom(
    *,
    shape: tuple[int, int, int] = (72, 84, 10),
    frames: int = 50,
    frame_time_s: float = 1.5,
    snr: float = 40.0,
    motion_mm: float = 0.0,
    residue: Literal["exponential", "box"] = "exponential",
    seed: int = 0,
) -> HeadPhantom:
    """The head shifts and turns by `motion_mm` in all: half in a drift, and half in one jerk."""
    random, size_mm = np.random.default_rng(seed), _FIELD_OF_VIEW_MM / shape
    fine_mm = size_mm / (2, 2, 1)
    labels = _labels(random, (2 * shape[0], 2 * shape[1], shape[2]), fine_mm)
    fine_s = np.arange(0, (frames + 1) * frame_time_s, _STEP_S)
    artery = _artery(fine_s, random.uniform(13, 17), random.uniform(3.5, 5))
    signals = [_signal(tissue, artery, fine_s, residue) for tissue in _TISSUES.values()]

    slice_times_s = np.argsort(np.r_[0 : shape[2] : 2, 1 : shape[2] : 2]) * frame_time_s / shape[2]
    progress = (np.linspace(0, 1, frames) + (np.arange(frames) > random.uniform(4, 30))) / 2
    whole_move = random.standard_normal(4)
    whole_move *= motion_mm / np.linalg.norm(whole_move)
    series = np.zeros((*shape, frames))
    for frame, share in enumerate(progress):
        times_s = frame * frame_time_s + slice_times_s
        values = np.array([np.interp(times_s, fine_s, signal) for signal in signals])
        image = _moved(values[labels, np.arange(shape[2])], share * whole_move, fine_mm)
        series[..., frame] = _coarse(image)

    tissues = {name: _coarse(labels == n) == 1 for n, name in enumerate(_TISSUES)}
    return HeadPhantom(
        series=add_rician_noise(random, 1000 * series, 1000 / snr).astype(np.float32),
        affine=np.diag([*size_mm, 1.0]),
        frame_time_s=frame_time_s,
        slice_times_s=slice_times_s,
        tissues=tissues,
        mtt_s=np.sum([tissues[name] * tissue.mtt_s for name, tissue in _TISSUES.items()], 0, float),
        arterial_peak_s=float(fine_s[artery.argmax()]),
    )


def _labels(random: np.random.Generator, shape: tuple[int, ...], size_mm: np.ndarray) -> np.ndarray:
    """Each voxel's place in `_TISSUES`. Later tissues are drawn over earlier ones."""
    x, y, z = (np.indices(shape).T * size_mm - size_mm * np.subtract(shape, 1) / 2).T
    radius = np.sqrt((x / 66) ** 2 + (y / 82) ** 2 + (z / 90) ** 2)
    folds = random_field(random, shape, np.array([5, 5, 8]) / size_mm)
    side, ahead_mm = random.choice([-1, 1]), random.uniform(-15, 15)
    lesion = np.sqrt(((x - 38 * side) / 22) ** 2 + ((y - ahead_mm) / 36) ** 2 + (z / 26) ** 2)
    ventricles = ((np.abs(x) - 8) / 5) ** 2 + (y / 25) ** 2 + (z / 15) ** 2 < 1
    arteries = np.zeros(shape, bool)
    for _ in range(8):
        start_mm, slant = random.uniform(-40, 40, 2), random.uniform(-0.3, 0.3, 2)
        distance_mm = np.hypot(x - start_mm[0] - slant[0] * z, y - start_mm[1] - slant[1] * z)
        arteries |= (distance_mm < 1.0 * size_mm[0]) & (z < 0) & (lesion > 1)
    brain = radius < 1
    regions = {
        "scalp": radius < 1.22,
        "skull": radius < 1.12,
        "grey": brain,
        "white": radius + 0.12 * folds < 0.72,
        "penumbra": brain & (lesion < 1),
        "core": brain & (lesion < 0.55),
        "fluid": ventricles | (brain & (radius > 0.88) & (folds > 1.3)),
        "artery": arteries,
        "sinus": np.hypot(x, y + 70) < 5,
    }
    labels = np.zeros(shape, int)
    for name, region in regions.items():
        labels[region] = list(_TISSUES).index(name)
    return labels


def _artery(times_s: np.ndarray, arrival_s: float, rise_s: float) -> np.ndarray:
    """A first pass, a second, and the level at which the tracer is mixed."""
    first = np.maximum(times_s - arrival_s, 0) / rise_s
    second = np.maximum(times_s - arrival_s - 12, 0) / 9
    passes = first**3 * np.exp(3 - 3 * first) + 0.12 * second**3 * np.exp(3 - 3 * second)
    return _ARTERIAL_PEAK * (passes + 0.05 * (1 - np.exp(-(second**2))))


def _signal(tissue: _Tissue, artery: np.ndarray, times_s: np.ndarray, residue: str) -> np.ndarray:
    ages = (times_s + _STEP_S / 2) / tissue.mtt_s
    left = np.exp(-ages) if residue == "exponential" else np.clip(2.5 - 2 * ages, 0, 1)
    blood = np.convolve(artery, left / left.sum())[: len(times_s)]
    delayed = np.interp(times_s - tissue.delay_s, times_s, blood)
    return tissue.brightness * np.exp(-_TISSUE_GAIN * tissue.blood_volume * delayed)


def _moved(image: np.ndarray, move_mm: np.ndarray, size_mm: np.ndarray) -> np.ndarray:
    """Shifted by the first three lengths, and turned so that the scalp moves by the fourth."""
    if not move_mm.any():
        return image
    angle, centre = move_mm[3] / 80, np.subtract(image.shape, 1) / 2
    turn = np.array([[1, -angle, 0], [angle, 1, 0], [0, 0, 1]]) * size_mm / size_mm[:, None]
    offset = centre - turn @ centre + move_mm[:3] / size_mm
    return ndimage.affine_transform(image, np.column_stack([turn, offset]), order=1, mode="nearest")


def _coarse(image: np.ndarray) -> np.ndarray:
    x, y, z = image.shape
    return image.reshape(x // 2, 2, y // 2, 2, z).mean(axis=(1, 3))
