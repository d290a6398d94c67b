"""The ends of a run as it comes from a scanner.

A slow approach to the steady state is smooth, so its frames predict each other well. Both ends are
therefore held against the level of the run itself.
"""

import numpy as np
from jaxtyping import Float

from jmr.scan.screening.faults import Fault
from jmr.scan.screening.runs import DOUBT, MEDIAN_OF_NORMAL
from jmr.scan.screening.state import State

_FEWEST_VOLUMES = 20  # among fewer, a slow wave looks the same
_STEADY_STRETCH = (0.15, 0.4)  # of the run: after all that could be left out, before much drift
_SETTLED = 0.25  # of the tolerance; a tissue with a long T1 is that far behind the mean
_FAINTEST = 0.25  # of the run's level; no head is so dark, and no background so bright


def unsettled_start(state: State) -> Fault | None:
    """The first volumes, for as long as their signal lies above the steady one."""
    if not len(level := _level(state)):
        return None
    first, last = (round(share * len(level)) for share in _STEADY_STRETCH)
    steady = np.median(level[first:last]) + 1e-30
    excess = level / steady - 1
    chance = DOUBT * np.median(np.abs(excess[first:last])) / MEDIAN_OF_NORMAL
    tolerance = state.expectation.tolerance
    if state.left_out[0] or excess[0] <= tolerance + chance:
        return None
    is_high = excess > max(_SETTLED * tolerance, chance)
    return Fault("unsettled", np.logical_and.accumulate(is_high), float(excess[0]))


def closing_noise(state: State) -> Fault | None:
    """The last volumes, if they were acquired without excitation, as denoisers ask for."""
    if not len(level := _level(state)) or state.left_out[-1]:
        return None
    volumes = np.logical_and.accumulate(level[::-1] < _FAINTEST * np.median(level))[::-1]
    return Fault("noise", volumes) if volumes.any() else None


def _level(state: State) -> Float[np.ndarray, " volume"]:
    """The mean magnitude as it was acquired. It is empty if the ends are not to be judged."""
    is_judged = state.expectation.is_raw_run and state.expectation.count >= _FEWEST_VOLUMES
    return np.abs(state.sample.signals).mean(axis=0) if is_judged else np.zeros(0)
