"""What happens to scans in practice, each at several strengths. Chance picks the place."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

Series = Float[np.ndarray, "x y z volume"]
Mask = Bool[np.ndarray, "x y z"]
Random = np.random.Generator


@dataclass(frozen=True)
class Spoiler:
    """`apply` may change the series that it is given."""

    name: str
    apply: Callable[[Series, Mask, Random, float], Series]
    strengths: tuple[float, ...]
    needs: str = ""
    """A trait that the scan must have: an `image`, `slices`, a `table`, `magnitudes`, or a
    `timeline` of volumes that are acquired one after another."""


def _some_volumes(series: Series, random: Random, count: float) -> np.ndarray:
    return random.choice(series.shape[3], int(count), replace=False)


def _a_slice(mask: Mask, random: Random) -> int:
    return int(random.choice(np.nonzero(mask)[2]))


def _later(series: Series, random: Random) -> slice:
    return slice(int(random.uniform(0.3, 0.7) * series.shape[3]), None)


def _moved(series: Series, random: Random, voxels: np.ndarray) -> Series:
    """Each volume by its number of voxels: a shift and a turn, both within the slices."""
    heading, centre = random.uniform(0, 2 * np.pi), np.subtract(series.shape[:3], 1) / 2
    for at in np.flatnonzero(voxels):
        angle = voxels[at] / np.mean(series.shape[:2])
        turn = np.eye(3)
        turn[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
        shift = voxels[at] * np.array([np.cos(heading), np.sin(heading), 0])
        volume, offset = series[..., at], centre - turn @ centre + shift
        series[..., at] = np.abs(ndimage.affine_transform(volume, turn, offset, mode="nearest"))
    return series


def _dim_volume(series: Series, _: Mask, random: Random, gain: float) -> Series:
    series[..., _some_volumes(series, random, 1)] *= gain
    return series


def _noise_at_the_end(series: Series, mask: Mask, random: Random, count: float) -> Series:
    end = series[..., -int(count) :]
    end[:] = random.rayleigh(0.02 * np.abs(series[mask]).mean(), end.shape)
    return series


def _repeated_volumes(series: Series, _: Mask, random: Random, count: float) -> Series:
    for at in _some_volumes(series[..., 1:], random, count):
        series[..., at + 1] = series[..., at]
    return series


def _dropped_slices(series: Series, mask: Mask, random: Random, count: float) -> Series:
    for at in _some_volumes(series, random, count):
        for _ in range(2):
            series[:, :, _a_slice(mask, random), at] *= random.uniform(0.1, 0.6)
    return series


def _alternate_slices(series: Series, _: Mask, random: Random, count: float) -> Series:
    series[:, :, ::2, _some_volumes(series, random, count)] *= 0.3
    return series


def _spike(series: Series, mask: Mask, random: Random, height: float) -> Series:
    at = (..., _a_slice(mask, random), _some_volumes(series, random, 1)[0])
    waves = np.tensordot(random.uniform(0.5, 2, 2), np.indices(mask.shape[:2]), 1)
    stripes = height * np.abs(series[mask]).mean() * np.exp(1j * waves)
    series[at] = np.abs(series[at] + stripes)
    return series


def _gain_step(series: Series, _: Mask, random: Random, gain: float) -> Series:
    series[..., _later(series, random)] *= gain
    return series


def _moved_for_good(series: Series, _: Mask, random: Random, voxels: float) -> Series:
    course = np.zeros(series.shape[3])
    course[_later(series, random)] = voxels
    return _moved(series, random, course)


def _moved_once(series: Series, _: Mask, random: Random, voxels: float) -> Series:
    course = np.zeros(series.shape[3])
    course[_some_volumes(series, random, 1)] = voxels
    return _moved(series, random, course)


def _drift(series: Series, _: Mask, random: Random, voxels: float) -> Series:
    return _moved(series, random, np.linspace(0, voxels, series.shape[3]))


def _shifted(series: Series, _: Mask, __: Random, rows: float) -> Series:
    series[..., 1:] = np.roll(series[..., 1:], int(rows), axis=3)
    return series


def _reordered(series: Series, _: Mask, random: Random, count: float) -> Series:
    chosen = 1 + _some_volumes(series[..., 1:], random, count)
    series[..., chosen] = series[..., np.roll(chosen, 1)]
    return series


def _capped(series: Series, mask: Mask, _: Random, share: float) -> Series:
    return np.minimum(series, np.quantile(series[mask].max(axis=1), 1 - share))


def _stored_as_signed(series: Series, mask: Mask, _: Random, share: float) -> Series:
    gain = 2**15 / np.quantile(series[mask].max(axis=1), 1 - share)
    whole = np.rint(series * gain).clip(0, 2**16 - 1).astype(np.uint16)
    return whole.view(np.int16).astype(np.float32)


def _phase(series: Series, mask: Mask, random: Random, share: float) -> Series:
    """The last volumes, with a phase that is smooth where there is signal."""
    last = series[..., -round(share * series.shape[3]) :]
    field = np.tensordot(random.normal(0, 0.15, 3), np.indices(mask.shape), 1)[..., None]
    noise = random.normal(0, 0.03 * series[mask].mean(), (2, *last.shape))
    angle = np.angle(last * np.exp(1j * field) + noise[0] + 1j * noise[1])
    last[:] = np.rint(4096 / np.pi * angle)
    return series


SPOILERS = (
    Spoiler("a dim or empty volume", _dim_volume, (0.85, 0.5, 0)),
    Spoiler("noise volumes at the end", _noise_at_the_end, (1, 3)),
    Spoiler("repeated volumes", _repeated_volumes, (1, 3)),
    Spoiler("a few dropped slices", _dropped_slices, (1, 5), "slices"),
    Spoiler("every other slice dropped", _alternate_slices, (1, 3), "slices"),
    Spoiler("a spike", _spike, (0.3, 2), "image"),
    Spoiler("a step in gain", _gain_step, (1.05, 1.15, 1.5)),
    Spoiler("a lasting move", _moved_for_good, (0.5, 1, 3), "image"),
    Spoiler("a move in one volume", _moved_once, (1, 3), "image"),
    Spoiler("a drift in position", _drift, (1, 3), "timeline"),
    Spoiler("a shifted table", _shifted, (1, -2), "table"),
    Spoiler("volumes in another order", _reordered, (2, 10), "table"),
    Spoiler("capped values", _capped, (0.05, 0.4), "magnitudes"),
    Spoiler("unsigned stored as signed", _stored_as_signed, (0.02, 0.2), "magnitudes"),
    Spoiler("phase images", _phase, (0.5, 1), "magnitudes"),
)
