"""Take the clearest fault out of a sample, and look again, until none is left."""

from dataclasses import dataclass, replace

import numpy as np

from jmr.scan.screening import ends, faults
from jmr.scan.screening.expectation import Expectation
from jmr.scan.screening.faults import Fault
from jmr.scan.screening.sample import THINNEST_VOXELS, Sample
from jmr.scan.screening.slices import (
    is_slicewise,
    sharpest_gap,
    spoiled_lone_volumes,
    spoiled_slices,
)
from jmr.scan.screening.state import State

_MOST_LEFT_OUT = 0.15
"""Of the volumes. Any one slice may lose twice as many."""
_LONGEST_RUN = 8
"""Of consecutive volumes that are left out."""
_MOST_BAD_SLICES = 0.25
"""Of a volume. With more, the whole volume is left out."""
_OF_WHOLE_VOLUMES = (
    ends.closing_noise,
    ends.unsettled_start,
    faults.copied_volumes,
    faults.offset_run,
    faults.one_of_several_gains,
    faults.scattered_volume,
)
"""The more specific patterns come first."""
_USUAL_GAP = 0.1
"""Of the signal: what noise and anatomy leave between the misses of neighbouring slices."""


@dataclass(frozen=True)
class Search:
    """How far the search came."""

    state: State
    mended: tuple[Fault, ...] = ()
    """Why each of the volumes was left out."""
    unmended: Fault | None = None
    """What ended the search, since leaving volumes out does not cure it."""


def search_faults(sample: Sample, expectation: Expectation, slice_axis: int) -> Search:
    search = Search(_along_the_slices(sample, expectation, slice_axis))
    if lone := spoiled_lone_volumes(search.state):
        return replace(search, unmended=lone)
    while search.state.judged.any() and search.unmended is None:
        if (further := _step(search)) is None:
            return replace(search, unmended=faults.unrest(search.state))
        search = further
    return search


def _step(search: Search) -> Search | None:
    state = search.state
    fault = next(filter(None, (find(state) for find in _OF_WHOLE_VOLUMES)), None)
    slices = spoiled_slices(state)
    shares = (state.bad_slices | slices).sum(axis=0) / max(len(state.slices), 1)
    is_local = slices.any(axis=0) & (shares <= _MOST_BAD_SLICES)
    if fault is None and slices.any() and not is_local.any():
        fault = Fault("slices", slices.sum(axis=0) > 0)
    if fault is None and not slices.any():
        return None
    # A few slices that dropped out also make their volume look dim, or moved.
    if fault is None or (fault.volumes.sum() == 1 and is_local[fault.volumes].all()):
        return _without_slices(search, slices & is_local)
    if fault.kind in ("gain", "scatter") and is_slicewise(state, fault.volumes):
        fault = replace(fault, kind="slices")
    if not _can_spare(state, fault):
        return replace(search, unmended=fault)
    return Search(state.without(fault.volumes), (*search.mended, fault))


def _without_slices(search: Search, slices: np.ndarray) -> Search:
    state = search.state.without(slices=slices)
    lost = (state.bad_slices | state.left_out).sum(axis=1).max()
    unmendable = state.bad_slices[:, list(state.expectation.essential)].any()
    if unmendable or lost > 2 * _most_left_out(state.expectation):
        fault = Fault("slices", state.bad_slices.sum(axis=0) > 0)
        return replace(search, state=state, unmended=fault)
    return replace(search, state=state)


def _most_left_out(expectation: Expectation) -> int:
    most = max(int(_MOST_LEFT_OUT * expectation.count), 1)
    return min(most, expectation.count - expectation.fewest_volumes)


def _can_spare(state: State, fault: Fault) -> bool:
    expectation, left_out = state.expectation, state.left_out | fault.volumes
    is_step = fault.kind in ("gain", "motion") and fault.volumes.sum() > _LONGEST_RUN
    return (
        not is_step
        and left_out.sum() <= _most_left_out(expectation)
        and not left_out[list(expectation.essential)].any()
        and not any(left_out[family.volumes].all() for family in expectation.families)
    )


def _along_the_slices(sample: Sample, expectation: Expectation, slice_axis: int) -> State:
    """A file that was reoriented no longer says how it was sliced, but its faults do."""
    stated = State.at_first(sample, expectation, slice_axis)
    if min(sample.shape) < THINNEST_VOXELS or not stated.judged.any():
        return stated
    gaps = [sharpest_gap(stated, axis) for axis in range(3)]
    if max(gaps) <= 2 * max(gaps[slice_axis], _USUAL_GAP):
        return stated
    return State.at_first(sample, expectation, int(np.argmax(gaps)))
