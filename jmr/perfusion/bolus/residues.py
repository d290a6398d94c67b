"""The model of a tissue curve: CBF times the delayed arterial input, convolved with a residue.

The residue is the share of tracer that is still in a voxel some time after it came. Transit times
follow a gamma distribution, whose shape runs from 1 (an exponential residue) to nearly a box.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage, special

from jmr.perfusion.sampling import ArterialInput, time_stretch

SHAPES = np.array([1.0, 2.0, 5.0, 30.0])
TRANSIT_TIMES_S = np.geomspace(1.2, 32, 23)
DELAYS_S = np.r_[-4:-1:1.0, -1 : 5 : 1 / 3, 5:10:0.625, 10:21:1.25]
_STEP_S = 0.1
_USUAL_TRANSIT_S, _TRANSIT_SPREAD = 6.0, 0.6
"""The prior on the logarithm of MTT. A box of 4 s and a delayed exponential of 1 s look alike."""
_USUAL_DELAY_S, _USUAL_LEAD_S = 4.0, 0.3
"""The prior on the delay falls to half at these distances after and before the input."""
_TMAX_BLUR_S = 1.0
"""An SVD sees a blurred residue, which peaks after the delay. Clinical thresholds assume that."""
_LEAK_LAG_S = 2.0
"""Tracer leaks from the capillaries, which it reaches about this long after the artery."""


@dataclass(frozen=True)
class Residues:
    """Tissue curves for a blood volume of one, and their parameters."""

    fine_times_s: Float[np.ndarray, " time"]
    undelayed: Float[np.ndarray, "residue time"]
    accumulated: Float[np.ndarray, " time"]
    """The integral of the input, which is what a leak of one per second adds."""
    delay_s: Float[np.ndarray, "1 delay"]
    mtt_s: Float[np.ndarray, "residue 1"]
    shape: Float[np.ndarray, "residue 1"]
    tmax_s: Float[np.ndarray, "residue delay"]
    log_prior: Float[np.ndarray, "residue delay"]

    @staticmethod
    def of(aif: ArterialInput, times_s: Float[np.ndarray, " frame"]) -> "Residues":
        stretch = time_stretch(times_s)
        step_s = stretch * _STEP_S
        fine_s = np.arange(times_s[0], times_s[-1] + 10 * stretch, step_s)
        shape, mtt_s = (
            g.reshape(-1, 1) for g in np.meshgrid(SHAPES, TRANSIT_TIMES_S, indexing="ij")
        )
        ages_s = _STEP_S * np.arange(len(fine_s))
        residues = special.gammaincc(shape, shape * ages_s / mtt_s)
        residues[:, 0] /= 2  # the trapezoidal rule

        artery, length = aif.at(fine_s), fft.next_fast_len(2 * len(fine_s))
        spectra = np.fft.rfft(residues * _STEP_S / mtt_s, length) * np.fft.rfft(artery, length)
        blurred = ndimage.gaussian_filter1d(residues, _TMAX_BLUR_S / _STEP_S, mode="constant")
        # The top of a box is level, so its start is taken.
        near_top = blurred >= 0.99 * blurred.max(axis=1, keepdims=True)
        return Residues(
            fine_times_s=fine_s,
            undelayed=np.fft.irfft(spectra, length)[:, : len(fine_s)],
            accumulated=step_s * np.cumsum(aif.at(fine_s - stretch * _LEAK_LAG_S)),
            delay_s=stretch * DELAYS_S[None],
            mtt_s=stretch * mtt_s,
            shape=shape,
            tmax_s=stretch * (DELAYS_S + ages_s[near_top.argmax(axis=1), None]),
            log_prior=_log_prior(mtt_s),
        )

    @property
    def ttp_s(self) -> Float[np.ndarray, "residue delay"]:
        peaks_s = self.fine_times_s[self.undelayed.argmax(axis=1), None] + self.delay_s
        return np.maximum(peaks_s - self.fine_times_s[0], 0)

    def curves(self, times_s: Float[np.ndarray, " frame"]) -> Float[np.ndarray, "atom frame"]:
        """For every residue with every delay."""
        since_s = times_s - self.delay_s.T
        curves = [np.interp(since_s, self.fine_times_s, curve) for curve in self.undelayed]
        return np.reshape(curves, (-1, len(times_s)))

    def leak(self, times_s: Float[np.ndarray, " frame"]) -> Float[np.ndarray, " frame"]:
        return np.interp(times_s, self.fine_times_s, self.accumulated)


def _log_prior(mtt_s: Float[np.ndarray, "residue 1"]) -> Float[np.ndarray, "residue delay"]:
    """Heavy tails, so that the data can overrule it."""
    by_transit = -3 * np.log1p(np.square(np.log(mtt_s / _USUAL_TRANSIT_S) / _TRANSIT_SPREAD) / 5)
    scale_s = np.where(DELAYS_S < 0, _USUAL_LEAD_S, _USUAL_DELAY_S)
    by_delay = np.log(np.gradient(DELAYS_S)) - np.log1p(np.square(DELAYS_S / scale_s))
    return by_transit + by_delay
