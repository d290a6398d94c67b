"""A fingerprinting series with known components."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float

from jmr.relax.signals.fingerprinting import FingerprintTrain, fingerprints


@dataclass(frozen=True, kw_only=True)
class MrfPhantom:
    """A complex fingerprinting series, and how much of each of three tissues its voxels hold."""

    series: Complex[np.ndarray, "x y z time"]
    train: FingerprintTrain
    fractions: Float[np.ndarray, "x y z tissue"]
    t1_ms: Float[np.ndarray, " tissue"]
    t2_ms: Float[np.ndarray, " tissue"]


def lobed_train(pulses: int = 500) -> FingerprintTrain:
    """An inversion, then five half-sine lobes of flip angles up to 70°, a pulse every 15 ms."""
    lobe, along = np.divmod(5 * (np.arange(pulses) + 0.5) / pulses, 1)
    flip_deg = np.array([35, 70, 20, 55, 40])[lobe.astype(int)] * (
        0.05 + 0.95 * np.sin(np.pi * along)
    )
    return FingerprintTrain(flip_deg, 15.0, 3.0, inversion_time_ms=20.0)


def mrf_phantom(
    *, size: int = 30, snr: float = 50.0, train: FingerprintTrain | None = None, seed: int = 0
) -> MrfPhantom:
    """10 % myelin water everywhere, and tissue water that gives way to free water along x.

    Each voxel has a random phase. `snr` is the largest signal over the deviation of each part of
    the complex noise.
    """
    random, train = np.random.default_rng(seed), train or lobed_train()
    t1_ms, t2_ms = np.array([110.0, 1100, 2000]), np.array([20.0, 130, 500])
    free = np.broadcast_to(np.linspace(0, 0.9, size)[:, None, None], (size, size, 1))
    fractions = np.stack([np.full_like(free, 0.1), 0.9 - free, free], axis=-1)
    clean = 1000 * fractions @ fingerprints(train, t1_ms, t2_ms)
    noise = random.standard_normal((*clean.shape, 2)) @ [1, 1j] * np.abs(clean).max() / snr
    series = clean * np.exp(2j * np.pi * random.random((size, size, 1, 1))) + noise
    return MrfPhantom(series=series, train=train, fractions=fractions, t1_ms=t1_ms, t2_ms=t2_ms)
