"""The run of consecutive volumes in which some courses are most clearly offset.

One spoiled volume is a run of one, and a step is a run that reaches an end of the scan. A drift is
an offset that grows evenly through the whole scan.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jmr.scan.screening.expectation import Expectation
from jmr.scan.screening.prediction import Courses, Predictor, Volumes, of_differences

DOUBT = 4.0
"""The largest of some thousand deviations by chance is about this."""
MEDIAN_OF_NORMAL = 0.6745
"""The median size of a deviation of one."""
_NEIGHBOURS = 2
"""On each side."""
_COMMON_PATTERNS = 8
_MOST_EXPECTED = 0.95
"""Of a drift, which the common patterns may hold."""
_STEADIEST = 0.25
"""No course is taken to vary by less than this share of what they do together."""


@dataclass(frozen=True)
class Offset:
    """`amounts` and `deviations` are in units of the level."""

    volumes: Volumes
    """All of them for a drift, whose amounts are how far each end lies from the middle."""
    amounts: Float[np.ndarray, " course"]
    deviations: Float[np.ndarray, " course"]
    sound: Courses
    """The courses without it."""

    @property
    def least_size(self) -> float:
        """Its size without what chance may have added."""
        return float(np.linalg.norm(np.maximum(np.abs(self.amounts) - DOUBT * self.deviations, 0)))


class _Shape(NamedTuple):
    course: Float[np.ndarray, " volume"]
    amounts: Float[np.ndarray, " course"]
    information: float
    """One over the variance of an amount."""


def clearest_offset(
    courses: Courses,
    level: Inexact[np.ndarray, " volume"],
    expectation: Expectation,
    left_out: Volumes,
) -> Offset:
    """Fit courses = sound courses + amounts × `level` within a run, and choose the run.

    The courses share their variances, up to a scale of their own. A fault raises both, so they
    are learnt a second time without it.
    """
    scales, sound = np.ones((len(courses), 1)), courses
    drifts = _drifts(expectation)
    for is_last in (False, True):
        predictor = Predictor.fitted_to(sound / scales, expectation)
        shape = _best_shape(courses / scales, level, _without(predictor, left_out), drifts)
        amounts, volumes = shape.amounts * scales[:, 0], shape.course != 0
        sound = predictor.filled(courses - np.outer(amounts, level * shape.course), left_out)
        counted = ~left_out & (predictor.sharpness > 0) & ~(volumes & (volumes.sum() == 1))
        if not (volumes.any() and counted.any()):
            break
        sizes = np.abs(predictor.misses(sound / scales)) * predictor.sharpness
        of_courses = np.sqrt(np.square(sizes[:, counted]).mean(axis=1))
        if is_last:
            together = np.sqrt(np.square(sizes).mean(axis=0))
            of_stretch = near_the_edges(together, volumes, counted) / MEDIAN_OF_NORMAL
            deviations = scales[:, 0] * np.maximum(of_courses, max(of_stretch, 1))
            return Offset(volumes, amounts, deviations / np.sqrt(shape.information), sound)
        scales = np.maximum(of_courses / (of_courses.max() + 1e-30), _STEADIEST)[:, None]
    return Offset(np.zeros_like(left_out), np.zeros(len(courses)), np.zeros(len(courses)), courses)


def near_the_edges(sizes: Float[np.ndarray, " volume"], run: Volumes, counted: Volumes) -> float:
    """The median of the sizes just before and after a place where the run begins or ends.

    Where a signal changes quickly, as under a bolus, all volumes are predicted less well.
    """
    others = np.flatnonzero(counted)
    edges = np.searchsorted(others, np.flatnonzero(np.diff(run)) + 1)
    near = [sizes[others[max(edge - _NEIGHBOURS, 0) : edge + _NEIGHBOURS]] for edge in edges]
    return max((float(np.median(own)) for own in near if len(own)), default=0.0)


def _without(predictor: Predictor, left_out: Volumes) -> Float[np.ndarray, "volume volume"]:
    """The precision of the other volumes alone."""
    precision = predictor.precision
    precision = precision + predictor.stand_in_weights(left_out) @ precision[left_out]
    return precision * np.outer(~left_out, ~left_out)


def _drifts(expectation: Expectation) -> list[Float[np.ndarray, " volume"]]:
    """None where the signal itself changes smoothly from each volume to the next."""
    drift = np.linspace(-1, 1, expectation.count) + 1e-9  # it concerns the middle volume too
    family = expectation.largest_family
    own = drift[family.volumes]
    expected = np.square(own @ family.patterns[:, :_COMMON_PATTERNS]).sum() / (own @ own)
    return [drift] if expected < _MOST_EXPECTED else []


def _best_shape(
    courses: Courses, level: np.ndarray, precision: np.ndarray, drifts: list[np.ndarray]
) -> _Shape:
    """By generalised least squares: that which explains the most."""
    pulls = np.real(courses @ precision * level.conj()[None])
    weights = np.real(precision * np.outer(level.conj(), level))

    def fitted(course: np.ndarray) -> _Shape:
        information = float(course @ weights @ course) + 1e-30
        return _Shape(course, pulls @ course / information, information)

    shapes = map(fitted, [_best_run(pulls, weights), *drifts])
    return max(shapes, key=lambda shape: np.square(shape.amounts).sum() * shape.information)


def _best_run(
    pulls: Float[np.ndarray, "course volume"], weights: Float[np.ndarray, "volume volume"]
) -> Float[np.ndarray, " volume"]:
    """All runs are tried at once, through cumulative sums."""

    def of_each_run(form: np.ndarray) -> Float[np.ndarray, "start stop"]:
        return of_differences(np.pad(form.cumsum(axis=0).cumsum(axis=1), (1, 0)))

    information, numbers = of_each_run(weights), np.arange(len(weights) + 1)
    lengths = -np.subtract.outer(numbers, numbers)
    # Of two parts of the scan that differ, the shorter is called offset.
    allowed = (lengths > 0) & (lengths <= len(numbers) // 2)
    allowed &= information > 1e-9 * information.max()
    explained = allowed * of_each_run(pulls.T @ pulls) / np.where(allowed, information, 1)
    start, stop = np.unravel_index(explained.argmax(), explained.shape)
    return 1.0 * ((numbers[:-1] >= start) & (numbers[:-1] < stop))
