"""Slices that dropped out, or that a spike has striped."""

import functools

import numpy as np

from jmr.scan.screening.faults import Fault
from jmr.scan.screening.outliers import outliers
from jmr.scan.screening.prediction import Predictor, Volumes
from jmr.scan.screening.runs import DOUBT, MEDIAN_OF_NORMAL
from jmr.scan.screening.state import Cells, State

_FEWEST_SLICES = 3
_DARK = 0.5
"""Of the scan's mean. A darker slice is given the tolerance of one that is this bright."""
_MOST_SCATTER = 4.0
"""Times the typical miss. A slice through large arteries reaches 3 when the heart beats."""
_LONE_DROP = 0.5
"""A slice that only its neighbours predict has dropped out if it has less than this of theirs."""


def sharpest_gap(state: State, axis: int) -> float:
    """The most by which one slice's miss differs from its neighbours', as a share of the signal."""
    slices = state.sample.slices(axis)
    misses, counts = state.by_slice(state.misses, slices), [len(own) for own in slices.values()]
    gaps = np.abs(np.diff(misses, 2, axis=0)) / 2 / state.strength
    is_large = np.array(counts[1:-1]) >= max(counts, default=0) / 2
    return float(gaps[is_large].max(initial=0))


def is_slicewise(state: State, volumes: Volumes) -> bool:
    """Whether the misses of these volumes jump from slice to slice by as much as they are."""
    misses = state.by_slice(state.misses)[:, volumes]
    if len(misses) < _FEWEST_SLICES:
        return False
    return bool(np.abs(np.diff(misses, axis=0)).mean() > np.abs(misses).mean())


def spoiled_slices(state: State) -> Cells:
    """Those whose mean is missed, or else whose voxels are."""
    found = np.zeros_like(state.bad_slices)
    means = state.by_slice(state.signals)
    if len(means) < _FEWEST_SLICES:
        return found
    of_means, overall = Predictor.fitted_to(means, state.expectation), np.abs(state.signals).mean()
    for (number, voxels), mean in zip(state.slices.items(), means, strict=True):
        signals = state.signals[voxels]
        judge = functools.partial(
            outliers,
            state=state,
            unjudged=state.bad_slices[number],
            brightness=max(np.abs(signals).mean() / (overall + 1e-30), _DARK),
        )
        dropped = judge(mean[None], of_means, chance=DOUBT / MEDIAN_OF_NORMAL) > 0
        if dropped.any():
            found[number] = dropped
        else:
            found[number] = judge(signals, state.predictor, chance=_MOST_SCATTER) > 0
    return found


def spoiled_lone_volumes(state: State) -> Fault | None:
    """Volumes that have too few relatives to be predicted, such as a single one with b = 0.

    Such a volume must not be blank, must resemble its twin if it has one, and must change smoothly
    from slice to slice when it is divided by the rest of the scan.
    """
    lone, sizes = state.predictor.sharpness == 0, np.abs(state.signals)
    if not (state.expectation.is_still and lone.any()):
        return None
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
