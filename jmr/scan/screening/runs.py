"""The run of consecutive volumes in which some courses are most clearly offset.

One spoiled volume is a run of one, and a step is a run that reaches an end of the scan.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Inexact

from jmr.scan.screening.expectation import Expectation
from jmr.scan.screening.prediction import Courses, Predictor, Volumes

DOUBT = 4.0
"""The largest of some thousand deviations by chance is about this."""
_NEIGHBOURS = 2
"""On each side."""
MEDIAN_OF_NORMAL = 0.6745
"""The median size of a deviation of one."""


@dataclass(frozen=True)
class Offset:
    volumes: Volumes
    amounts: Float[np.ndarray, " course"]
    """In units of the level."""
    sound: Courses
    """The courses without it."""
    clarity: float
    """Its size in deviations of what the scan does by itself."""

    @property
    def least_size(self) -> float:
        """Its size without what chance may have added."""
        return float(np.linalg.norm(self.amounts)) * (1 - DOUBT / max(self.clarity, DOUBT))


def clearest_offset(
    courses: Courses,
    level: Inexact[np.ndarray, " volume"],
    expectation: Expectation,
    left_out: Volumes,
) -> Offset:
    """Fit courses = sound courses + amounts × `level` within a run, and choose the run.

    A fault raises the variances that a predictor learns, so they are learnt again without it.
    """

    def undone(predictor: Predictor) -> tuple[Volumes, np.ndarray, float, Courses]:
        run, amounts, information = _best_run(courses, level, _without(predictor, left_out))
        sound = predictor.filled(courses - np.outer(amounts, level * run), left_out)
        return run, amounts, information, sound

    *_, sound = undone(Predictor.fitted_to(courses, expectation))
    predictor = Predictor.fitted_to(sound, expectation)
    run, amounts, information, sound = undone(predictor)
    counted = ~left_out & (predictor.sharpness > 0) & ~(run & (run.sum() == 1))
    if not (run.any() and counted.any()):
        return Offset(run, amounts, sound, 0.0)
    # The courses share their variances, but one may be less steady, and so may a stretch of all.
    squares = np.square(np.abs(predictor.misses(sound)) * predictor.sharpness)
    of_courses = np.sqrt(squares[:, counted].mean(axis=1))
    of_stretch = near_the_edges(np.sqrt(squares.mean(axis=0)), run, counted) / MEDIAN_OF_NORMAL
    deviations = np.maximum(of_courses, max(of_stretch, 1)) / np.sqrt(information)
    return Offset(run & ~left_out, amounts, sound, float(np.linalg.norm(amounts / deviations)))


def near_the_edges(sizes: Float[np.ndarray, " volume"], run: Volumes, counted: Volumes) -> float:
    """The median of the sizes just before and after each place where the run begins or ends.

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


def _best_run(
    courses: Courses, level: np.ndarray, precision: np.ndarray
) -> tuple[Volumes, Float[np.ndarray, " course"], float]:
    """Generalised least squares for all runs at once, from cumulative sums.

    Also returns one over the variance of an amount.
    """
    count = len(level)
    pulls = np.real(courses @ precision * level.conj()[None])
    pulls = np.pad(pulls.cumsum(axis=1), ((0, 0), (1, 0)))
    weights = np.real(precision * np.outer(level.conj(), level))
    weights = np.pad(weights.cumsum(axis=0).cumsum(axis=1), (1, 0))

    def across(sums: np.ndarray) -> np.ndarray:
        """A quadratic form of the run from each start to each stop."""
        return np.add.outer(np.diag(sums), np.diag(sums)) - 2 * sums

    information = across(weights)
    # The whole scan is offset from nothing, and the rest of the scan stands for its greater half.
    lengths = -np.subtract.outer(np.arange(count + 1), np.arange(count + 1))
    allowed = (
        (lengths > 0) & (lengths <= (count + 1) // 2) & (information > 1e-9 * information.max())
    )
    explained = np.where(allowed, across(pulls.T @ pulls), 0) / np.where(allowed, information, 1)
    start, stop = np.unravel_index(explained.argmax(), explained.shape)
    run = (np.arange(count) >= start) & (np.arange(count) < stop)
    own = float(information[start, stop]) if run.any() else 1.0
    return run, (pulls[:, stop] - pulls[:, start]) / own, own
