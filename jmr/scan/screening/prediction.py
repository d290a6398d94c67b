"""Each volume predicted from the others, by a Gaussian process over the volumes.

A course is one number for each volume: a voxel's signal, a slice's mean, a position. Its
covariance is Σ λⱼ·uⱼuⱼᵀ over the expected patterns u. The variances λ are the most likely ones
that never rise from one pattern to the next. So the acquisition ranks the patterns, the scan says
how much it holds of each.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Inexact

from jmr.scan.screening.expectation import Expectation, Family

Courses = Inexact[np.ndarray, "course volume"]
Volumes = Bool[np.ndarray, " volume"]

_FEWEST_MEMBERS = 3
"""Of two volumes that differ, either may be the spoiled one."""
_NOISE_SHARE = 1 / 3
"""The rarest patterns share one variance, since a few courses cannot measure each alone."""
_STEEPER = 2.0
_FAINT = 1e-4
"""Of the first pattern's energy. What a scan holds of a fainter pattern is mostly noise."""
_LEAST_VARIANCE = 1e-10
"""Of the first pattern's, for simulations without noise."""


@dataclass(frozen=True)
class Predictor:
    precision: Float[np.ndarray, "volume volume"]
    """The inverse of the covariance. It is zero for volumes that cannot be predicted."""

    @staticmethod
    def fitted_to(courses: Courses, expectation: Expectation) -> "Predictor":
        return Predictor.of_moments(second_moments(courses), expectation)

    @staticmethod
    def of_moments(
        moments: Float[np.ndarray, "volume volume"], expectation: Expectation
    ) -> "Predictor":
        precision = np.zeros_like(moments)
        for family in expectation.families:
            if len(family.volumes) >= _FEWEST_MEMBERS:
                variances = pattern_variances(moments, family)
                noise, patterns = variances.min(), family.patterns
                beyond_noise = 1 / variances[: patterns.shape[1]] - 1 / noise
                own = np.eye(len(patterns)) / noise + (patterns * beyond_noise) @ patterns.T
                precision[np.ix_(family.volumes, family.volumes)] = own
        return Predictor(precision)

    @property
    def sharpness(self) -> Float[np.ndarray, " volume"]:
        """One over the expected size of each volume's miss."""
        return np.sqrt(np.diag(self.precision))

    @property
    def magnification(self) -> Float[np.ndarray, " volume"]:
        """Of errors in the other volumes by each volume's prediction, and at least 1."""
        return np.sqrt(np.maximum(np.square(self._to_misses).sum(axis=0) - 1, 1))

    def misses(self, courses: Courses) -> Courses:
        """Each value less its prediction from the course's other values."""
        return courses @ self._to_misses

    @cached_property
    def _to_misses(self) -> Float[np.ndarray, "volume volume"]:
        own = np.diag(self.precision)
        return self.precision / np.where(own > 0, own, np.inf)

    def stand_in_weights(self, bad: Volumes) -> Float[np.ndarray, "volume bad"]:
        """A course times these is what its sound values predict for the `bad` ones."""
        among_bad = self.precision[np.ix_(bad, bad)]
        weights = -self.precision[:, bad] @ np.linalg.pinv(among_bad, hermitian=True)
        weights[bad] = 0
        return weights

    def filled(self, courses: Courses, bad: Volumes) -> Courses:
        """The courses with predictions in place of the `bad` values."""
        filled = courses.copy()
        filled[:, bad] = courses @ self.stand_in_weights(bad)
        return filled


def second_moments(courses: Courses) -> Float[np.ndarray, "volume volume"]:
    return np.real(courses.conj().T @ courses) / len(courses)


def of_differences(form: Float[np.ndarray, "entry entry"]) -> Float[np.ndarray, "entry entry"]:
    """A quadratic form's value for the difference between each two unit vectors."""
    return np.add.outer(np.diag(form), np.diag(form)) - form - form.T


def pattern_variances(
    moments: Float[np.ndarray, "volume volume"], family: Family
) -> Float[np.ndarray, " member"]:
    """For each pattern, and then for each direction that is in none."""
    own, members = moments[np.ix_(family.volumes, family.volumes)], len(family.volumes)
    energies = np.einsum("mp,mp->p", own @ family.patterns, family.patterns)
    resolved = min(len(energies), members - int(np.ceil(_NOISE_SHARE * members)))
    noise = (np.trace(own) - energies[:resolved].sum()) / (members - resolved)
    energies = np.r_[energies[:resolved], np.full(members - resolved, noise)]
    variances = _never_rising(energies)
    if family.energies is not None:
        variances = _no_steeper_than(variances, family.energies)
    return np.maximum(variances, _LEAST_VARIANCE * variances[0] + 1e-30)


def _never_rising(values: Float[np.ndarray, " member"]) -> Float[np.ndarray, " member"]:
    """The nearest such sequence, by pooling neighbours. SciPy's takes long to import."""
    pools: list[tuple[float, int]] = []
    for total in values.tolist():
        count = 1
        while pools and pools[-1][0] / pools[-1][1] < total / count:
            earlier_total, earlier_count = pools.pop()
            total, count = total + earlier_total, count + earlier_count
        pools.append((total, count))
    return np.repeat([total / count for total, count in pools], [count for _, count in pools])


def _no_steeper_than(variances: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Where all voxels are alike, a pattern may be absent by chance, or present without a fault.

    So after the first pattern, the variances fall little faster than the simulated energies.
    """
    simulated, shown = energies[1:], slice(1, len(energies))
    scales = np.where(simulated > _FAINT * energies[0], variances[shown] / simulated, 0)
    bounded = variances.copy()
    least = np.maximum.accumulate(scales) * simulated / _STEEPER
    bounded[shown] = np.maximum(variances[shown], least)
    return bounded


def surprise(moments: Float[np.ndarray, "volume volume"], expectation: Expectation) -> float:
    """Twice a course's negative log-likelihood under the expectation, up to a constant."""
    return sum(
        float(np.log(pattern_variances(moments, family)).sum()) for family in expectation.families
    )
