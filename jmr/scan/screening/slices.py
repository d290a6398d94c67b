"""Slices that dropped out, or that a spike has striped."""

import numpy as np
from jaxtyping import Float

from jmr.scan.screening.faults import DOUBT, Fault
from jmr.scan.screening.prediction import Courses, Predictor, Volumes
from jmr.scan.screening.runs import MEDIAN_OF_NORMAL, near_the_edges
from jmr.scan.screening.state import Cells, State

PerVolume = Float[np.ndarray, " volume"]

_FEWEST_SLICES = 3
_MOST_SUSPECTS = 0.25
"""Of the volumes."""
_DARK = 0.5
"""Of the scan's mean. A darker slice is given the tolerance of one that is this bright."""
_TOLERANCES = 4.0
"""A slice may change by this many times what a volume may."""
_MOST_SCATTER = 4.0
"""Times the typical miss. A slice through large arteries reaches 3 when the heart beats."""
_LONE_DROP = 0.5
"""A slice that only its neighbours predict has dropped out if it has less than this of theirs."""


def sharpest_gap(state: State) -> float:
    """The most by which one slice's miss differs from its neighbours', as a share of the signal."""
    misses, counts = state.by_slice(state.misses), [len(own) for own in state.slices.values()]
    gaps = np.abs(np.diff(misses, 2, axis=0)) / 2 / state.strength
    is_large = np.array(counts[1:-1]) >= max(counts, default=0) / 2
    return float(gaps[is_large].max(initial=0))


def spoiled_slices(state: State) -> Cells:
    """Those whose mean is missed, or else whose voxels are, by more than chance and tolerance."""
    found = np.zeros_like(state.bad_slices)
    means = state.by_slice(state.signals)
    if len(means) < _FEWEST_SLICES:
        return found
    of_means, overall = Predictor.fitted_to(means, state.expectation), np.abs(state.signals).mean()
    for (number, voxels), mean in zip(state.slices.items(), means, strict=True):
        signals, judged = state.signals[voxels], state.judged & ~state.bad_slices[number]
        brightness = max(np.abs(signals).mean() / overall, _DARK)
        harmless = _TOLERANCES * state.expectation.tolerance * brightness * state.strength
        for courses, predictor, chance in (
            (mean[None], of_means, DOUBT / MEDIAN_OF_NORMAL),
            (signals, state.predictor, _MOST_SCATTER),
        ):
            sizes, typical = _misses_of_suspects(courses, predictor, judged, harmless, state)
            found[number] = sizes > harmless + chance * typical
            if found[number].any():
                break
    return found


def _misses_of_suspects(
    courses: Courses, predictor: Predictor, judged: Volumes, harmless: PerVolume, state: State
) -> tuple[PerVolume, PerVolume]:
    """For the volumes that are missed most: by how much, and by how much those like them are.

    Several bad volumes would hide each other, so they are predicted from the rest together.
    """
    suspects, rest = np.zeros_like(judged), courses
    is_predicted, most = predictor.sharpness > 0, _MOST_SUSPECTS * judged.sum()
    while True:
        sizes = np.abs(predictor.misses(rest)).mean(axis=0)
        deviations = sizes * predictor.sharpness
        excessive = deviations * (judged & ~suspects & (sizes > harmless))
        if not excessive.any() or suspects.sum() + 1 > most:
            break
        suspects[excessive.argmax()] = True
        rest = predictor.filled(courses, suspects | (is_predicted & ~judged))
    if not state.expectation.is_still:
        # A change that lasts is the contrast arriving, and no fault.
        suspects &= np.convolve(suspects, [1, 0, 1], "same") == 0
        deviations = np.abs(predictor.misses(predictor.filled(courses, suspects))).mean(axis=0)
        deviations *= predictor.sharpness
    others, family = judged & ~suspects, state.expectation.family_numbers
    typical = np.zeros(len(judged))
    for suspect in np.flatnonzero(suspects):
        kin = others & (family == family[suspect])
        beside = near_the_edges(deviations, np.arange(len(judged)) == suspect, others)
        usual = np.median(deviations[kin]) if kin.any() else np.inf
        typical[suspect] = max(usual, beside) / predictor.sharpness[suspect]
    return np.abs(courses - rest).mean(axis=0) * suspects, typical


def spoiled_lone_volumes(state: State) -> Fault | None:
    """Volumes that have too few relatives to be predicted, such as a single one with b = 0.

    Such a volume must not be blank, must resemble its twin if it has one, and must change smoothly
    from slice to slice when it is divided by the rest of the scan.
    """
    lone, sizes = state.predictor.sharpness == 0, np.abs(state.signals)
    levels = sizes.mean(axis=0)
    for family in state.expectation.families:
        own = family.volumes
        factors = levels[own] / (levels[own].max() + 1e-30)
        is_dim = lone[own] & (factors < 1 - DOUBT * state.expectation.tolerance)
        if is_dim.any():
            return Fault("gain", np.isin(np.arange(len(lone)), own[is_dim]), factors[is_dim].min())
    profiles = state.by_slice(sizes)
    if len(profiles) < _FEWEST_SLICES or not state.judged.any():
        return None
    ratios = profiles / (profiles[:, state.judged].mean(axis=1, keepdims=True) + 1e-30)
    has_gap = lone & (ratios[1:-1] < _LONE_DROP * np.minimum(ratios[:-2], ratios[2:])).any(axis=0)
    return Fault("slices", has_gap) if has_gap.any() else None
