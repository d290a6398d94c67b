"""Brain slices whose water has lobes of T2, for judging the myelin fits.

Nothing here is shared with the default's prior. A lobe is a Gauss-Hermite sum of decays, tissues
are drawn on a finer grid and averaged into voxels, and each region draws its own relaxation times.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import interpolate, ndimage
from scipy.spatial.transform import Rotation

from jmr import relax
from jmr.relax.signals.spin_echo import spin_echo_signals

_FINE = 3  # sub-voxels along each side
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
WHITE = ("white 1", "white 2", "white 3", "white 4")


@dataclass(frozen=True)
class Ranges:
    """What a kind of subject's regions draw from. Widths are deviations of log T2."""

    myelin_t2_ms: tuple[float, float] = (10, 25)
    tissue_t2_ms: tuple[float, float] = (50, 110)
    white_fraction: tuple[float, float] = (0.08, 0.2)
    grey_fraction: tuple[float, float] = (0.02, 0.05)
    width: tuple[float, float] = (0.05, 0.2)
    texture: float = 0.12
    """The myelin fraction's relative deviation from one voxel to the next."""


SUBJECTS = {
    "adult": Ranges(),
    "smooth adult": Ranges(texture=0.04),
    "high adult": Ranges(white_fraction=(0.18, 0.26)),
    "sharp adult": Ranges(width=(0.0, 0.0)),
    "infant": Ranges((10, 25), (160, 260), (0.0, 0.04), (0.0, 0.01)),
    "cord": Ranges((12, 25), (60, 100), (0.28, 0.42), (0.05, 0.12)),
    "fixed": Ranges((6, 12), (28, 42), (0.2, 0.35), (0.04, 0.1)),
}


@dataclass(frozen=True)
class Profile:
    """Hann-windowed sinc pulses. The width is the excitation's gradient over the refocusing's."""

    refocusing_width: float
    time_bandwidth: float

    def signals(self, train: relax.SpinEchoTrain, t2_ms: np.ndarray, b1: np.ndarray) -> np.ndarray:
        """As (T2, B1, echo), from spins that are turned one by one, with no phase graph."""
        positions = (np.arange(-20, 20) + 0.5) * 0.07
        fan = 2 * np.pi * np.arange(train.echoes + 1) / (train.echoes + 1)
        crusher = _turns(np.outer(fan / 2, [0, 0, 1]))
        rewinder = _turns(np.outer(-np.pi * self.time_bandwidth * positions, [0, 0, 1]))
        excited = rewinder @ self._pulse(np.outer(np.pi / 2 * b1, [0, 1, 0]), positions)
        angles = np.broadcast_to(np.deg2rad(train.refocusing_deg), train.echoes)
        pulses = {
            angle: self._pulse(np.outer(angle * b1, [1, 0, 0]), positions / self.refocusing_width)
            for angle in set(angles)
        }
        # As (B1, position, spin, axis, T2). What lies along the field now never forms an echo.
        spins = excited[:, :, None, :, 2:] * [[1], [1], [0]]
        echoes, relaxation_ms = [], np.stack([t2_ms, t2_ms, np.full_like(t2_ms, 1000)])
        for angle, interval_ms in zip(angles, np.diff(train.echo_times_ms, prepend=0), strict=True):
            decay = np.exp(-interval_ms / 2 / relaxation_ms)
            spins = decay * (crusher @ pulses[angle][:, :, None] @ crusher @ (decay * spins))
            echoes.append(0.07 * spins[..., 0, :].mean(axis=2).sum(axis=1))
        return np.transpose(echoes)

    def _pulse(self, flips: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Rotations as (B1, position, 3, 3), for the rotation vectors in the slab's middle."""
        times = np.linspace(-0.5, 0.5, 101)
        shape = np.sinc(self.time_bandwidth * times) * np.hanning(len(times))
        drift = np.outer(2 * np.pi * self.time_bandwidth * positions / 100, [0, 0, 1])
        total = np.eye(3)
        for share in shape[1:-1] / shape.sum():
            total = _turns(share * flips[:, None] + drift) @ total
        return _turns(drift / 2) @ total @ _turns(drift / 2)


def _turns(vectors: np.ndarray) -> np.ndarray:
    matrices = Rotation.from_rotvec(vectors.reshape(-1, 3)).as_matrix()
    return matrices.reshape(*vectors.shape, 3)


@dataclass(frozen=True)
class Slice:
    """`fraction` is the myelin lobe's share of the water, and `regions` hold pure voxels."""

    clean: np.ndarray
    train: relax.SpinEchoTrain
    mask: np.ndarray
    fraction: np.ndarray
    regions: dict[str, np.ndarray]

    @property
    def white(self) -> np.ndarray:
        return np.any([self.regions[name] for name in WHITE], axis=0)

    def measured(self, snr: float, seed: int) -> np.ndarray:
        """With Rician noise. `snr` is white matter's first echo over the noise's deviation."""
        noise = np.random.default_rng(seed).standard_normal((2, *self.clean.shape))
        noise *= self.clean[self.white, 0].mean() / snr
        return np.hypot(self.clean + noise[0], noise[1]).astype(np.float32)


def brain_slice(
    seed: int,
    train: relax.SpinEchoTrain,
    subject: str = "adult",
    size: int = 80,
    profile: Profile | None = None,
) -> Slice:
    """Four kinds of white matter with mild lesions, cortex, deep nuclei, sulci and ventricles."""
    random, ranges = np.random.default_rng(seed), SUBJECTS[subject]
    shares = _tissue_shares(random, size)
    x, y = np.meshgrid(*2 * [np.linspace(-1, 1, size)], indexing="ij")
    b1 = random.uniform(0.97, 1.08) - random.uniform(0.15, 0.3) * (x**2 + (y - 0.1) ** 2)
    b1 = np.maximum(b1, 0.6)
    lobe = _lobe_signals(train, profile)

    def texture(width_voxels: float) -> np.ndarray:
        field = ndimage.gaussian_filter(random.standard_normal((size, size)), width_voxels)
        return field / field.std()

    signal, myelin, water = np.zeros((size, size, train.echoes)), 0, 1e-9
    for name, share in shares.items():
        at = share > 0
        density, fraction, long_share = 0.7, random.uniform(*ranges.white_fraction), 0.0
        t2_ms, long_ms = random.uniform(*ranges.tissue_t2_ms), random.uniform(1200, 2200)
        if name in ("cortex", "nuclei"):
            density, fraction = 0.85, random.uniform(*ranges.grey_fraction)
        elif name == "lesion":
            fraction, long_share, long_ms = fraction / 2, 0.1, random.uniform(150, 400)
        elif name == "CSF":
            density, fraction, long_share = 1.0, 0.0, 1.0
        fraction = fraction * (1 + ranges.texture * texture(0.7) + 0.1 * texture(4)).clip(0)
        pools = [
            (fraction, random.uniform(*ranges.myelin_t2_ms) * np.exp(0.03 * texture(3))),
            (1 - fraction - long_share, t2_ms * np.exp(0.015 * texture(0.7) + 0.03 * texture(4))),
            (np.full_like(x, long_share), np.full_like(x, long_ms)),
        ]
        for amount, centre_ms in pools:
            trains = lobe(centre_ms[at], random.uniform(*ranges.width), b1[at])
            signal[at] += (density * share * amount)[at, None] * trains
        myelin, water = myelin + density * share * fraction, water + density * share
    shading = 1000 * (1 + 0.2 * x - 0.1 * y**2)
    return Slice(
        clean=(shading[..., None] * signal)[:, :, None],
        train=train,
        mask=(sum(shares.values()) > 0.99)[..., None],  # pyright: ignore[reportIndexIssue]
        fraction=np.asarray(myelin / water)[..., None],
        regions={name: (share > 0.85)[..., None] for name, share in shares.items()},
    )


def swapped_for_myelin(
    fit: relax.MyelinFit, train: relax.SpinEchoTrain, myelin_t2_ms: float
) -> np.ndarray:
    """What the series gains if one point of its tissue water becomes myelin water of this T2."""
    b1, tissue_t2_ms = fit.b1[fit.mask], fit.ie_t2_ms[fit.mask].clip(40)
    myelin = spin_echo_signals(train, np.array(myelin_t2_ms), b1)
    tissue = spin_echo_signals(train, tissue_t2_ms, b1)
    change = np.zeros((*fit.mask.shape, train.echoes))
    change[fit.mask] = (myelin - tissue) * fit.components[fit.mask].sum(axis=1, keepdims=True) / 100
    return change


def _tissue_shares(random: np.random.Generator, size: int) -> dict[str, np.ndarray]:
    x, y = np.meshgrid(*2 * [np.linspace(-1, 1, _FINE * size)], indexing="ij")
    radius, angle = np.hypot(x / 0.85, y / 0.97), np.arctan2(y, x) + random.uniform(0, 6)
    folds = np.cos(11 * angle)
    names = [*WHITE, "cortex", "nuclei", "lesion", "CSF"]
    tissue = (angle // (np.pi / 2)).astype(int) % 4
    tissue[radius > 0.78 - 0.1 * folds] = names.index("cortex")
    tissue[np.hypot(np.abs(x) - 0.27, y / 1.6) < 0.11] = names.index("nuclei")
    for turn in random.uniform(0, 2 * np.pi) + 2.1 * np.arange(3):
        distance = np.hypot(x - 0.45 * np.cos(turn), y - 0.52 * np.sin(turn))
        tissue[distance < random.uniform(0.05, 0.09)] = names.index("lesion")
    fluid = (radius > 0.97) | ((radius > 0.8) & (folds > 0.95))
    tissue[fluid | (np.hypot(np.abs(x) - 0.08, y / 4) < 0.06)] = names.index("CSF")
    return {
        name: ((tissue == index) & (radius < 1)).reshape(size, _FINE, size, _FINE).mean(axis=(1, 3))
        for index, name in enumerate(names)
    }


def _lobe_signals(train: relax.SpinEchoTrain, profile: Profile | None) -> Callable[..., np.ndarray]:
    """A function from a lobe's centre, width and B1 to its echo train, by a table of decays."""
    log_t2, b1 = np.linspace(np.log(1.5), np.log(8000), 300), np.linspace(0.55, 1.15, 121)
    if profile is None:
        table = spin_echo_signals(train, np.exp(log_t2)[:, None], b1)
    else:
        log_t2, b1 = log_t2[::2], b1[::6]
        table = profile.signals(train, np.exp(log_t2), b1)
    decay = interpolate.RegularGridInterpolator((log_t2, b1), table)

    def lobe(centre_ms: np.ndarray, width: float, b1: np.ndarray) -> np.ndarray:
        decays = [decay((np.log(centre_ms) + width * node, b1)) for node in _NODES]
        return np.tensordot(_NODE_WEIGHTS / _NODE_WEIGHTS.sum(), decays, 1)

    return lobe
