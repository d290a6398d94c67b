"""What a reconstruction leaves unexplained, on a part of the samples."""

import math
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from jmr.relax.kspace.sampling import KspaceSampling, sample_kspace
from jmr.scan.checks import Check

_MOST_SAMPLES = 128  # of each readout; all would take longer than the reconstruction's steps
_OUTER_SHARE = 0.25  # of the samples; furthest from the centre, they hold mostly noise
_POOR_FIT = 0.1  # of the signal, beyond the noise; sound simulations leave up to 0.04
_FAINTEST_SIGNAL = 0.1  # of the noise's power

Errors = Float[np.ndarray, "partition readout sample"]
"""Squared, and averaged over the coils."""

_predicted = jax.jit(sample_kspace)


@dataclass(frozen=True)
class Probe:
    """Some samples of each readout, with their density weights."""

    sampling: KspaceSampling
    samples: Complex[np.ndarray, "partition readout sample coil"]
    weights: Float[np.ndarray, "partition readout sample"]

    @staticmethod
    def of(sampling: KspaceSampling, samples: np.ndarray, weights: np.ndarray) -> "Probe":
        some = np.s_[:, :, :: math.ceil(samples.shape[2] / _MOST_SAMPLES)]
        trajectory = np.asarray(sampling.trajectory)[some]
        return Probe(KspaceSampling(trajectory, sampling.frame), samples[some], weights[some])

    def errors(
        self, coefficients: Array, basis: Inexact[Array, "frame rank"], coil_maps: Array
    ) -> Errors:
        predicted = np.asarray(_predicted(self.sampling, coefficients, basis, coil_maps))
        return _power(predicted - self.samples)

    def outer_deviation(self) -> float:
        """A bound on the noise, before any fit."""
        return math.sqrt(_power(self.samples)[self._is_outer()].mean())

    def deviation(self, errors: Errors) -> float:
        """That of white noise which would disturb a gridded image as much as the errors do."""
        return math.sqrt(np.average(errors, weights=np.square(self.weights)))

    def check(self, errors: Errors) -> Check:
        """Unweighted, the errors are mostly those of the centre of k-space."""
        is_measured, noise = self.weights > 0, errors[self._is_outer()].mean()
        signal = _power(self.samples)[is_measured].mean() - noise
        excess = max(errors[is_measured].mean() - noise, 0)
        share = math.sqrt(excess / signal) if signal > _FAINTEST_SIGNAL * noise else 1.0
        return Check.of(
            "kspace_residual",
            share <= _POOR_FIT,
            share,
            f"Beyond the noise, the reconstruction leaves {share:.0%} of the samples unexplained.",
            "Check the trajectory, the sequence and the order of the frames.",
        )

    def _is_outer(self) -> Bool[np.ndarray, "partition readout sample"]:
        radius, is_measured = np.linalg.norm(self.sampling.trajectory, axis=-1), self.weights > 0
        return is_measured & (radius >= np.quantile(radius[is_measured], 1 - _OUTER_SHARE))


def _power(samples: np.ndarray) -> np.ndarray:
    return np.mean(np.abs(samples) ** 2, axis=-1, dtype=float)
