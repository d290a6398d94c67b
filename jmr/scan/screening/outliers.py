"""Several bad values in one course, which would hide each other if each were judged alone."""

import numpy as np
from jaxtyping import Float

from jmr.scan.screening.prediction import Courses, Predictor, Volumes
from jmr.scan.screening.runs import near_the_edges
from jmr.scan.screening.state import State

PerVolume = Float[np.ndarray, " volume"]

_MOST_SUSPECTS = 0.25
"""Of the volumes."""
_TOLERANCES = 4.0
"""Without their suspects the courses look steadier than they are, so more is tolerated."""


def outliers(
    courses: Courses,
    predictor: Predictor,
    state: State,
    *,
    chance: float,
    unjudged: Volumes | bool = False,
    brightness: float = 1.0,
) -> PerVolume:
    """By how much the courses are missed in each bad volume, and zero in the others.

    A bad volume is missed by more than is harmless, plus `chance` times the typical miss.
    `brightness` is the courses' signal over the scan's.
    """
    judged = state.judged & np.logical_not(unjudged)
    harmless = brightness * state.harmless(_TOLERANCES)
    suspects = _suspects(courses, predictor, judged, harmless)
    if not state.expectation.is_still:
        # A change that lasts is the contrast arriving, and no fault.
        suspects &= np.convolve(suspects, [1, 0, 1], "same") == 0
    if not suspects.any():
        return np.zeros(len(judged))
    rest = predictor.filled(courses, suspects | (state.judged & unjudged) | state.left_out)
    deviations = np.abs(predictor.misses(rest)).mean(axis=0) * predictor.sharpness
    others, family = judged & ~suspects, state.expectation.family_numbers
    limits = np.maximum(harmless, state.model_error(rest.mean(axis=0)))
    for suspect in np.flatnonzero(suspects):
        kin = others & (family == family[suspect])
        beside = near_the_edges(deviations, np.arange(len(judged)) == suspect, others)
        typical = max(np.median(deviations[kin]) if kin.any() else np.inf, beside)
        limits[suspect] += chance * typical / predictor.sharpness[suspect]
    sizes = np.abs(courses - rest).mean(axis=0)
    return sizes * (suspects & (sizes > limits))


def _suspects(
    courses: Courses, predictor: Predictor, judged: Volumes, harmless: PerVolume
) -> Volumes:
    """Set the worst volume aside and predict again, until the others' misses are harmless."""
    suspects, rest = np.zeros_like(judged), courses
    unknown = (predictor.sharpness > 0) & ~judged
    for _ in range(int(_MOST_SUSPECTS * judged.sum())):
        sizes = np.abs(predictor.misses(rest)).mean(axis=0)
        excessive = sizes * predictor.sharpness * (judged & ~suspects & (sizes > harmless))
        if not excessive.any():
            break
        suspects[excessive.argmax()] = True
        rest = predictor.filled(courses, suspects | unknown)
    return suspects
