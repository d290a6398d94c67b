"""A head of four tissues, and its spiral fingerprinting scan."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy import ndimage

from jmr.numerics.operators.smoothing import random_field
from jmr.relax.kspace.readouts import Readouts
from jmr.relax.kspace.sampling import KspaceSampling, sample_kspace
from jmr.relax.mrf.phantom import lobed_train
from jmr.relax.signals.fingerprinting import FingerprintTrain, fingerprints

_T1_MS = np.array([130.0, 880, 1370, 3900])  # myelin water, white matter, grey matter and CSF
_T2_MS = np.array([17.0, 58, 88, 1400])
_FINENESS = 2  # the head is drawn on a finer grid than its maps, as a real one is
_SAMPLES_PER_STEP = 1.6  # along an arm, in each step of k-space
_NOISE_SAMPLES = 4096


@dataclass(frozen=True, kw_only=True)
class KspacePhantom:
    """A scan's readouts, and how much magnetisation of each tissue its voxels hold."""

    readouts: Readouts
    train: FingerprintTrain
    voxel_size_mm: tuple[float, float, float]
    mask: Bool[np.ndarray, "x y z"]
    fractions: Float[np.ndarray, "x y z tissue"]
    t1_ms: Float[np.ndarray, " tissue"]
    t2_ms: Float[np.ndarray, " tissue"]


def kspace_phantom(
    *,
    size: int = 96,
    coils: int = 8,
    arms: int = 20,
    snr: float = 100.0,
    train: FingerprintTrain | None = None,
    seed: int = 0,
    sampler: Callable[..., jax.Array | np.ndarray] = sample_kspace,
) -> KspacePhantom:
    """One spiral arm in each frame, turned by the golden angle; `arms` of them would fill k-space.

    `snr` is that of white matter's whole course, if all its frames were summed coherently. The
    coils' noise is correlated. `sampler` may be another program's form of `sample_kspace`.
    """
    random, train = np.random.default_rng(seed), train or lobed_train()
    t1_ms, t2_ms = (times * random.uniform(0.95, 1.05, 4) for times in (_T1_MS, _T2_MS))
    signals = fingerprints(train, t1_ms, t2_ms).T
    x, y = np.meshgrid(*2 * [np.linspace(-1, 1, _FINENESS * size, endpoint=False)], indexing="ij")
    fractions, coil_maps = _head(x, y, random), _coil_maps(x, y, coils, random)

    trajectory, frame = spiral_arms(size, arms, len(signals)), np.arange(len(signals))
    sampling = KspaceSampling(trajectory[None] / _FINENESS, frame[None])
    clean = np.asarray(sampler(sampling, fractions[:, :, None], signals, coil_maps[:, :, None]))
    clean = 1000 * clean[0].mT / _FINENESS

    # Each frame has this share of a full image's samples.
    deviation = 1000 * np.linalg.norm(signals[:, 1]) * math.sqrt(clean.shape[-1] / size**2) / snr
    mixing = np.eye(coils) + 0.3 * random.standard_normal((coils, coils, 2)) @ [1, 1j] / coils**0.5

    def noise(*shape: int) -> np.ndarray:
        return deviation * mixing @ (random.standard_normal((*shape, 2)) @ [1, 1j])

    readouts = Readouts(
        samples=(clean + noise(*clean.shape)).astype(np.complex64),
        trajectory=trajectory.astype(np.float32),
        frame=frame,
        shape=(size, size, 1),
        noise=noise(coils, _NOISE_SAMPLES).astype(np.complex64),
    )
    for axis in (0, 1):
        fractions = ndimage.convolve1d(fractions, [0.25, 0.5, 0.25], axis)
    fractions = fractions[::_FINENESS, ::_FINENESS, None]
    return KspacePhantom(
        readouts=readouts,
        train=train,
        voxel_size_mm=(224 / size, 224 / size, 5.0),
        mask=fractions.sum(axis=-1) > 0.6,
        fractions=fractions,
        t1_ms=t1_ms,
        t2_ms=t2_ms,
    )


def spiral_arms(size: int, arms: int, count: int) -> Float[np.ndarray, "readout sample 2"]:
    """Archimedean spirals at a nearly constant speed, in cycles per voxel."""
    turns = size / 2 / arms
    samples = math.ceil(_SAMPLES_PER_STEP * size / 2 * math.hypot(1, math.pi * turns))
    radius = np.linspace(0, 1, 16 * samples)
    path = np.cumsum(np.hypot(1, 2 * np.pi * turns * radius))
    radius = np.interp(np.linspace(path[0], path[-1], samples), path, radius)
    golden_turns = (3 - math.sqrt(5)) / 2 * np.arange(count)[:, None]
    points = 0.5 * radius * np.exp(2j * np.pi * (turns * radius + golden_turns))
    return np.stack([points.real, points.imag], axis=-1)


def _head(x: np.ndarray, y: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A folded cortex under a film of CSF, white matter with 8 to 16 % myelin water, and a core."""
    radius, angle = np.hypot(x / 0.74, y / 0.9), np.arctan2(y, x)
    folds = radius + 0.025 * random_field(random, x.shape, 0.02 * len(x))
    folds += 0.07 * np.cos(random.integers(9, 14) * angle + random.uniform(0, 7))
    nuclei = np.hypot(np.abs(x) - 0.27, (y + 0.05) / 1.8) < 0.08
    ventricles = np.hypot(np.abs(x) - 0.07 - 0.6 * y**2, y / 5) < 0.06
    fluid = ventricles | (folds > 0.97) | (radius > 0.96)
    white = (folds < 0.76) & ~nuclei & ~fluid
    myelin = white * (0.12 + 0.04 * np.tanh(random_field(random, x.shape, 0.06 * len(x))))
    shares = np.stack([myelin, white - myelin, ~white & ~fluid, fluid], axis=-1)
    water = np.array([0.72, 0.72, 0.85, 1])
    return (radius < 1)[..., None] * shares * water


def _coil_maps(
    x: np.ndarray, y: np.ndarray, coils: int, random: np.random.Generator
) -> Complex[np.ndarray, "x y coil"]:
    """The fields of wires around the head, times a smooth phase of the image itself."""
    wires = 1.5 * np.exp(2j * np.pi * (np.arange(coils) + random.random()) / coils)
    maps = 1 / ((x + 1j * y)[..., None] - wires)
    phase = np.exp(1j * random_field(random, x.shape, 0.15 * len(x)))
    return phase[..., None] * maps / np.linalg.norm(maps, axis=-1, keepdims=True)
