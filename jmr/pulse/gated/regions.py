"""The pulsatility and the delay of regions, with 95 % intervals.

To first order, each is a weighted sum of its voxels' harmonics. The same sum of their residuals
gives its error, in which noise that the voxels share counts in full.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from scipy import special

from jmr.numerics.compute.batching import bucket, map_threads, pad_to
from jmr.pulse.gated.transit import block_sums, half_width_95
from jmr.pulse.gated.voxels import VoxelPulsations, wrapped
from jmr.pulse.heart.rate import DEVIATIONS_95

_ONE_SIGNED = 0.9
"""If this share of a region's voxels peak together, nothing suggests that they darken."""
_BIAS_OF_A_ZERO = 0.73
"""In deviations. Pure noise has a mean amplitude of 0.46, and reads zero in 63 % of the voxels."""
_MOST_SHORTFALL = 0.2
"""In deviations. Without the noise's power, an amplitude a is low by 1/2a, and at most by this."""


@dataclass(frozen=True, kw_only=True)
class RegionMean:
    """Over a region's voxels that have a value, with the mean's 95 % interval. Else it is NaN."""

    voxels: int = 0
    mean: float = math.nan
    lowest: float = math.nan
    highest: float = math.nan
    median: float = math.nan
    deviation: float = math.nan


@dataclass(frozen=True, kw_only=True)
class RegionPulsation:
    """How strongly and how late a region pulsates."""

    label: int
    pulsatility_percent: RegionMean
    """Over all voxels that are not dark, whether or not they pulsate."""
    delay_ms: RegionMean
    """Circular, over the voxels that pulsate. Those that darken count half a beat earlier."""
    darkening_percent: float
    """The share of the latter."""


def region_pulsations(
    series: Float[np.ndarray, "x y z frame"],
    fitted: VoxelPulsations,
    labels: Int[np.ndarray, "x y z"],
    locking: float,
) -> tuple[RegionPulsation, ...]:
    """For each label above zero. An imperfect `locking` of the phase shrinks every amplitude."""
    numbers = np.unique(labels[labels > 0])
    voxels = np.argwhere((labels > 0) & (fitted.bright | fitted.pulsating))
    at = tuple(voxels.T)
    region = np.searchsorted(numbers, labels[at])
    bright, pulsating, first = fitted.bright[at], fitted.pulsating[at], fitted.first[at]

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(region, values, len(numbers))

    # Doubled, the lag of a voxel that darkens is that of one that brightens at the same moment.
    doubled_rad = -2 * np.angle(first)
    axis_rad = np.arctan2(*(total(pulsating * f(doubled_rad)) for f in (np.sin, np.cos))) / 2
    alike = pulsating * np.cos(doubled_rad - 2 * axis_rad[region])
    lag_shares = alike / np.maximum(total(alike), 1e-9)[region]
    size_shares = fitted.percent_per_unit[at] / np.maximum(total(bright), 1)[region]
    unwind = np.exp(-1j * np.angle(first))
    turn = -1j * unwind / np.maximum(np.abs(first), fitted.deviation[at])
    weights = np.column_stack([size_shares * unwind, lag_shares * turn])
    errors = block_sums(_frame_errors(series, fitted, voxels, region, weights, len(numbers)))

    def of_region(index: int, own: np.ndarray) -> RegionPulsation:
        slices = voxels[own, fitted.slice_axis]
        by_slice = np.bincount(slices, lag_shares[own], len(fitted.gating_errors))
        gating_rad = by_slice @ fitted.gating_errors
        lag_error_rad = half_width_95(np.append(errors[index, 1], gating_rad))
        delay, darkening = _delay(fitted, tuple(voxels[own].T), axis_rad[index], lag_error_rad)
        lit = tuple(voxels[own[bright[own]]].T)
        return RegionPulsation(
            label=int(numbers[index]),
            pulsatility_percent=_pulsatility(fitted, lit, half_width_95(errors[index, 0]), locking),
            delay_ms=delay,
            darkening_percent=darkening,
        )

    members = np.split(np.argsort(region), np.cumsum(total(region >= 0)).astype(int))[:-1]
    return tuple(of_region(index, own) for index, own in enumerate(members))


def _pulsatility(
    fitted: VoxelPulsations, at: tuple[np.ndarray, ...], error_percent: float, locking: float
) -> RegionMean:
    """No estimate of an amplitude near zero is without bias, so the interval spans that too."""
    values = fitted.pulsatility_percent[at]
    if not len(values):
        return RegionMean()
    noise = fitted.percent_per_unit[at] * fitted.deviation[at]
    excess = _BIAS_OF_A_ZERO * np.mean(noise * (values == 0))
    shortfall = np.mean(noise / np.maximum(2 * fitted.strength[at], 1 / _MOST_SHORTFALL))
    return RegionMean(
        voxels=len(values),
        mean=float(values.mean()),
        lowest=max(float(values.mean() - excess - error_percent), 0.0),
        highest=float(values.mean() + shortfall + error_percent) / locking,
        median=float(np.median(values)),
        deviation=float(values.std(ddof=1)) if len(values) > 1 else math.nan,
    )


def _delay(
    fitted: VoxelPulsations, at: tuple[np.ndarray, ...], axis_rad: float, error_rad: float
) -> tuple[RegionMean, float]:
    """Also the percentage of voxels that darken. `axis_rad` is the lag up to half a beat."""
    counted, lags_rad = fitted.pulsating[at], -np.angle(fitted.first[at])
    if not counted.any():
        return RegionMean(), math.nan
    usual_rad = fitted.usual_lag_rad
    lag_rad = usual_rad + math.remainder(axis_rad - usual_rad, math.pi)
    darkening = float(np.mean(np.cos(lags_rad[counted] - lag_rad) < 0))
    if darkening >= _ONE_SIGNED:
        lag_rad, darkening = lag_rad - math.copysign(math.pi, lag_rad - usual_rad), 1 - darkening

    offsets_rad = wrapped(lags_rad - lag_rad, math.pi)
    resultant = max(float(np.cos(2 * offsets_rad[counted]).sum()), 1e-9)
    # In another run, other voxels near the threshold would be the ones that count.
    chance = special.ndtr(fitted.strength[at] - fitted.threshold)
    choice_rad = np.sqrt(chance * (1 - chance) @ np.sin(2 * offsets_rad) ** 2) / (2 * resultant)
    error_rad = min(math.hypot(error_rad, DEVIATIONS_95 * choice_rad), math.pi / 2)
    scale, spread = fitted.ms_per_radian, math.sqrt(abs(math.log(resultant / counted.sum())) / 2)
    delay = RegionMean(
        voxels=int(counted.sum()),
        mean=scale * lag_rad,
        lowest=scale * (lag_rad - error_rad),
        highest=scale * (lag_rad + error_rad),
        median=scale * (lag_rad + float(np.median(offsets_rad[counted]))),
    )
    return replace(delay, deviation=scale * spread) if delay.voxels > 1 else delay, 100 * darkening


def _frame_errors(
    series: Float[np.ndarray, "x y z frame"],
    fitted: VoxelPulsations,
    voxels: Int[np.ndarray, "voxel 3"],
    region: Int[np.ndarray, " voxel"],
    weights: Complex[np.ndarray, "voxel sum"],
    regions: int,
) -> Float[np.ndarray, "region sum frame"]:
    """What each frame's residuals add to the real part of each region's weighted harmonics."""
    slices, model = voxels[:, fitted.slice_axis], fitted.model
    rows = bucket(int(np.bincount(slices, minlength=1).max()), smallest=256)
    parts = np.concatenate([np.real(weights), np.imag(weights)], axis=1, dtype=np.float32)
    estimators = model.harmonic_estimator[:, 0]

    def of_slice(index: int) -> np.ndarray:
        own = slices == index
        at = tuple(voxels[own].T)
        given = (series[at], fitted.pulsation.mean[at], parts[own])
        given = [pad_to(array.astype(np.float32, copy=False), rows) for array in given]
        numbers = pad_to(region[own].astype(np.int32), rows)
        sums = np.asarray(sum_regions(*given, numbers, model.known[index], bucket(regions)))
        residuals = model.slice_residuals(sums[:regions].reshape(-1, series.shape[3]), index)
        real, imaginary = np.split(residuals.reshape(regions, -1, series.shape[3]), 2, axis=1)
        return real * estimators[index].real - imaginary * estimators[index].imag

    nothing = np.zeros((regions, weights.shape[1], series.shape[3]))
    return sum(map_threads(of_slice, np.unique(slices).tolist()), nothing)


@partial(jax.jit, static_argnames="regions")
def sum_regions(
    curves: Float[Array, "voxel frame"],
    means: Float[Array, " voxel"],
    weights: Float[Array, "voxel sum"],
    region: Int[Array, " voxel"],
    known: Array,
    regions: int,
) -> Float[Array, "region sum frame"]:
    changes = jnp.where(known[None], curves - means[:, None], 0)
    return jax.ops.segment_sum(weights[:, :, None] * changes[:, None], region, regions)
