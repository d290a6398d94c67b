"""A multi-echo scan with known myelin water."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jmr.numerics.operators.smoothing import random_field
from jmr.relax.signals.spin_echo import SpinEchoTrain, spin_echo_signals
from jmr.scan.noise import add_rician_noise


@dataclass(frozen=True, kw_only=True)
class MyelinPhantom:
    """A multi-echo series and the truth behind it. Fractions and B1 are ratios, not percent."""

    series: Float[np.ndarray, "x y z echo"]
    train: SpinEchoTrain
    voxel_size_mm: tuple[float, float, float]
    mask: Bool[np.ndarray, "x y z"]
    lesion: Bool[np.ndarray, "x y z"]
    myelin_fraction: Float[np.ndarray, "x y z"]
    b1: Float[np.ndarray, "x y z"]


def myelin_phantom(
    *, size: int = 96, snr: float = 200.0, train: SpinEchoTrain | None = None, seed: int = 0
) -> MyelinPhantom:
    """White matter, a cortex, ventricles and a small lesion, under a B1 of 0.75 to 1.

    The myelin water fraction is 3 to 15 %. Every T2 varies smoothly, so none lies on a grid. The
    noise is Rician, and `snr` is the mean first echo over its deviation.
    """
    random = np.random.default_rng(seed)
    train = train or SpinEchoTrain(48, 8.0)
    x, y = np.meshgrid(*2 * [np.linspace(-1, 1, size)], indexing="ij")
    x, y = x[..., None], y[..., None]

    def varying(low: float, high: float, width: float = 0.08) -> np.ndarray:
        field = np.tanh(0.7 * random_field(random, x.shape, width * size))
        return low + (high - low) * (field + 1) / 2

    def soft_step(distance: np.ndarray) -> np.ndarray:
        return (1 + np.tanh(distance / 0.02)) / 2

    radius = np.hypot(x / 0.8, y / 0.95)
    mask = radius < 1
    white = soft_step(0.76 + 0.07 * np.cos(9 * np.arctan2(y, x)) - radius)
    ventricles = soft_step(0.07 - np.hypot(np.abs(x) - 0.12, y / 3.5))
    lesion = np.hypot(x - 0.33, y - 0.33) < 0.07
    myelin = white * varying(0.09, 0.15) + (1 - white) * varying(0.03, 0.05)
    myelin = np.where(lesion, 0.04, myelin + ventricles * (0.03 - myelin))
    free = 0.6 * ventricles + (1 - white) * varying(0, 0.1)
    tissue_t2_ms = random.uniform(66, 76) + 6 * (1 - white) + varying(-4, 4)
    pools = [
        (myelin, random.uniform(16, 24) + varying(-2, 2)),
        (1 - myelin - free, np.where(lesion, random.uniform(130, 190), tissue_t2_ms)),
        (free, varying(1200, 1800)),
    ]
    b1 = 1 - 0.25 * np.minimum(np.hypot((x - 0.1) / 0.9, y) ** 2, 1)
    clean = sum(share[..., None] * spin_echo_signals(train, t2, b1) for share, t2 in pools)
    clean = 1000 * mask[..., None] * clean
    return MyelinPhantom(
        series=add_rician_noise(random, clean, float(clean[mask, 0].mean()) / snr),
        train=train,
        voxel_size_mm=(192 / size, 192 / size, 4.0),
        mask=mask,
        lesion=lesion,
        myelin_fraction=myelin * mask,
        b1=b1 * mask,
    )
