"""Each voxel's pulsatility and delay, with their 95 % intervals."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Complex, Float

from jmr.pulse.heart.harmonics import CardiacModel, Pulsation
from jmr.pulse.heart.rate import DEVIATIONS_95
from jmr.scan.foreground import foreground

Volume = Float[np.ndarray, "x y z"]
Mask = Bool[np.ndarray, "x y z"]

_FALSE_ALARM = 0.05  # the chance that noise passes for a pulsation anywhere in the image
_DARKEST = 0.2  # of the head's median; below it lie bone, air and the ghosts of bright vessels
_LEAST_MEAN_OVER_NOISE = 3.0  # the magnitude of pure noise has 1.9


@dataclass(frozen=True)
class VoxelPulsations:
    """A `model` fitted to every voxel, and what follows from that within the `mask`."""

    model: CardiacModel
    pulsation: Pulsation
    mask: Mask
    bright: Mask
    """Where a share of the mean has a meaning."""
    slice_axis: int
    radians_per_s: float
    gating_errors: Float[np.ndarray, "slice source"]

    @property
    def first(self) -> Complex[np.ndarray, "x y z"]:
        return self.pulsation.harmonics[..., 0]

    @cached_property
    def deviation(self) -> Volume:
        """Of the real and of the imaginary part of the `first` harmonic."""
        return np.sqrt(self.pulsation.variance[..., 0])

    @cached_property
    def strength(self) -> Volume:
        """The amplitude in units of its error."""
        return self.mask * np.abs(self.first) / self.deviation

    @property
    def threshold(self) -> float:
        return self.model.threshold(_FALSE_ALARM / self.mask.size)

    @cached_property
    def pulsating(self) -> Mask:
        return self.strength > self.threshold

    @cached_property
    def percent_per_unit(self) -> Volume:
        mean = self.pulsation.mean
        return np.divide(100, mean, out=np.zeros(mean.shape), where=self.bright & (mean > 0))

    @cached_property
    def pulsatility_percent(self) -> Volume:
        """Noise adds the variances of both parts to the squared amplitude, so they come off."""
        amplitude = self.deviation * np.sqrt(np.maximum(self.strength**2 - 2, 0))
        return self.percent_per_unit * amplitude

    @property
    def pulsatility_error_percent(self) -> Volume:
        return DEVIATIONS_95 * self.percent_per_unit * self.deviation

    @cached_property
    def usual_lag_rad(self) -> float:
        return -float(np.angle(self.first[self.pulsating].sum()))

    @property
    def ms_per_radian(self) -> float:
        return 1000 / self.radians_per_s

    @cached_property
    def delay_ms(self) -> Volume:
        """Wrapped around the usual lag, so that no jump of a beat runs through the vessels."""
        lag_rad = self.usual_lag_rad + wrapped(-np.angle(self.first) - self.usual_lag_rad)
        return self.pulsating * self.ms_per_radian * lag_rad

    @property
    def delay_error_ms(self) -> Volume:
        others = tuple(axis for axis in range(3) if axis != self.slice_axis)
        gating_rad = np.expand_dims(np.linalg.norm(self.gating_errors, axis=1), others)
        error_rad = np.hypot(1 / np.maximum(self.strength, 1), gating_rad)
        return self.pulsating * DEVIATIONS_95 * self.ms_per_radian * error_rad


def bright_voxels(pulsation: Pulsation) -> Mask:
    """The head without its dark parts, in which a small change is a large share of the mean."""
    mean, head = pulsation.mean, foreground(pulsation.mean)
    if not head.any():
        return head
    above_noise = mean > _LEAST_MEAN_OVER_NOISE * pulsation.noise
    return head & above_noise & (mean > _DARKEST * np.median(mean[head]))


def wrapped(angle_rad: Float[np.ndarray, "*shape"], turn_rad: float = math.tau) -> np.ndarray:
    """Within half a turn of zero."""
    return angle_rad - turn_rad * np.rint(angle_rad / turn_rad)
