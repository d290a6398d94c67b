"""Noise in a series, and the voxels whose change over time exceeds it."""

import math

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft, special

from jmr.scan.foreground import dilated, foreground

_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745
_RAYLEIGH_DEVIATION = 0.655
_INTENSITY_CLASSES = 8
_SMALLEST_CLASS = 500
_FALSE_ALARMS = 2e-4
_ROUNDING = 3e-7


def noise_deviation(curves: Float[np.ndarray, "voxel frame"]) -> float:
    """From differences of up to fourth order in time, which a resolved wave hardly enters."""
    curves = curves[np.ptp(curves, axis=1) > 0]  # a blanked background says nothing
    if not len(curves):
        return 0.0
    order = min(curves.shape[1] - 1, 4)
    sizes = np.abs(np.diff(curves, order, axis=1))
    typical = float(np.median(sizes) or sizes.mean())  # whole numbers can hide faint noise
    return typical / (_MEDIAN_OF_ABSOLUTE_NORMAL * math.sqrt(math.comb(2 * order, order)))


def background_noise(series: Float[np.ndarray, "x y z frame"]) -> float:
    """The noise's deviation in the dark around the object, or everywhere if that is blank."""
    dark = series[~dilated(foreground(np.abs(series).mean(axis=-1)), 2)]
    if deviation := noise_deviation(dark):
        return deviation / (_RAYLEIGH_DEVIATION if dark.min() >= 0 else 1)
    return noise_deviation(series.reshape(-1, series.shape[3]))


def noise_map(
    series: Float[np.ndarray, "x y z frame"], mask: Bool[np.ndarray, "x y z"]
) -> Float[np.ndarray, "x y z"]:
    """The noise's deviation in each voxel of the mask. Bright tissue may have more of it."""
    curves = series[mask]
    overall = noise_deviation(curves)
    if series.shape[3] < 4:  # too few to tell noise from a wave that fills the mask
        overall = min(overall, 2 * noise_deviation(series[~mask]) or overall)
    deviations = np.full(len(curves), max(overall, _ROUNDING * float(np.abs(curves).max())))
    if series.shape[3] >= 4 and len(curves) >= _INTENSITY_CLASSES * _SMALLEST_CLASS:
        brightness = curves.mean(axis=1)
        limits = np.quantile(brightness, np.arange(1, _INTENSITY_CLASSES) / _INTENSITY_CLASSES)
        classes = np.searchsorted(limits, brightness)
        by_class = [noise_deviation(curves[classes == c]) for c in range(_INTENSITY_CLASSES)]
        deviations = np.maximum(deviations, np.take(by_class, classes))
    noise = np.full(mask.shape, deviations.min())
    noise[mask] = deviations
    return noise


def exceeds_noise(
    curves: Float[np.ndarray, "voxel frame"], noise: Float[np.ndarray, " voxel"]
) -> Bool[np.ndarray, " voxel"]:
    """χ² tests of the slowest 1, 2, 4, … cosines, so that slow and fast change both show."""
    spectrum = np.asarray(fft.dct(curves - curves[:, :1], norm="ortho", axis=1))[:, 1:]
    energy = np.cumsum(np.square(spectrum / noise[:, None]), axis=1)
    counts = np.unique(np.minimum(2 ** np.arange(12), energy.shape[1]))
    limits = special.chdtri(counts, _FALSE_ALARMS / len(counts))
    return (energy[:, counts - 1] > limits).any(axis=1)


def radians_per_frame(
    curves: Float[np.ndarray, "voxel frame"], noise: Float[np.ndarray, " voxel"]
) -> float:
    """The frequency of a sine that is as rough in time as the curves are, net of noise."""
    if curves.shape[1] < 3 or not len(curves):
        return 0.0
    variance = np.mean(np.square(noise))
    slope = np.mean(np.square(np.diff(curves, 1, axis=1))) - 2 * variance
    bend = np.mean(np.square(np.diff(curves, 2, axis=1))) - 6 * variance
    return 2 * math.asin(math.sqrt(np.clip(bend / max(4 * slope, variance), 0, 1)))
