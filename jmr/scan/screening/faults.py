"""The patterns that a misfit can have. Each function finds the clearest case of one.

A fault must do two things: stand out from what the scan does by itself, and be large enough to
harm a fit. So what is held against a tolerance is its size less `DOUBT` deviations.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from jmr.scan.screening.prediction import Volumes, pattern_variances, second_moments
from jmr.scan.screening.runs import Offset, clearest_offset, near_the_edges
from jmr.scan.screening.state import State

Kind = Literal["copy", "gain", "motion", "scatter", "slices", "flicker", "shaking"]

DOUBT = 4.0
"""The largest of some thousand deviations by chance is about this."""
_HARMLESS_VOXELS = 0.6
"""Eddy currents shift the volumes of a sound diffusion scan by about half a voxel."""
_MOST_SCATTER = 2.25
"""Times the typical miss. In the sound scans that were measured, no volume reaches 2."""
_LEAST_NOISE = 2e-3
"""Of the signal. With less, the scan is a simulation, whose volumes may well be equal."""
_FEWEST_FOR_UNREST = 12
_FALLING = 10.0
"""A course that holds this many times more of the common patterns than of the rare is no noise."""


@dataclass(frozen=True)
class Fault:
    """Something wrong with some volumes."""

    kind: Kind
    volumes: Volumes
    size: float = 0.0
    """A factor of gain, a distance in voxels, a multiple of the typical miss or a share."""


def copied_volumes(state: State) -> Fault | None:
    """Of two volumes that are equal to the last digit, the one that the others predict worse."""
    signals, copies = state.sample.signals, np.zeros_like(state.left_out)
    scatter = np.abs(state.misses).mean(axis=0)
    if np.median(scatter / state.strength) < _LEAST_NOISE:
        return None
    twins: dict[bytes, list[int]] = {}
    for number in np.flatnonzero((signals != signals[:1]).any(axis=0)):
        twins.setdefault(signals[:, number].tobytes(), []).append(number)
    for numbers in twins.values():
        if len(numbers) == 2 and state.judged[numbers].all():
            copies[numbers[scatter[numbers].argmax()]] = True
    return Fault("copy", copies) if copies.any() else None


def offset_run(state: State) -> Fault | None:
    """Consecutive volumes with another gain, or in which the object lies elsewhere.

    An object that leaves its mask also looks dimmer, but seldom by half.
    """
    gain = _other_gain(state)
    if gain is not None and not 1 / 2 < gain.size < 2:
        return gain
    return _other_position(state) or gain


def _other_gain(state: State) -> Fault | None:
    predicted = state.level - state.misses.mean(axis=0)  # an empty volume has no level of its own
    offset = clearest_offset(state.level[None], predicted, state.expectation, state.left_out)
    if not _is_harmful(state, offset, state.expectation.tolerance):
        return None
    sound = state.level - offset.amounts[0] * predicted
    measured, expected = (np.abs(level[offset.volumes]).sum() for level in (state.level, sound))
    return Fault("gain", offset.volumes, measured / (expected + 1e-30))


def _other_position(state: State) -> Fault | None:
    if not len(pose := state.sample.to_pose @ state.signals):
        return None
    offset = clearest_offset(pose, state.level, state.expectation, state.left_out)
    if not _is_harmful(state, offset, _HARMLESS_VOXELS):
        return None
    return Fault("motion", offset.volumes, float(np.linalg.norm(offset.amounts)))


def _is_harmful(state: State, offset: Offset, tolerance: float) -> bool:
    """An offset of a faint volume counts for less."""
    predicted = np.abs(state.signals - state.misses).mean(axis=0)
    weight = (predicted / state.strength)[offset.volumes].max(initial=0)
    size = weight * np.linalg.norm(offset.amounts)
    return bool(size * (offset.clarity - DOUBT) > tolerance * offset.clarity)


def scattered_volume(state: State) -> Fault | None:
    """A volume whose voxels are predicted far worse than those of the volumes around it."""
    scatter = np.abs(state.misses).mean(axis=0)
    ratios = state.over_typical(scatter[None])[0] * state.judged
    is_harmful = scatter > _MOST_SCATTER * state.expectation.tolerance * state.strength
    worst = np.arange(len(ratios)) == (ratios * is_harmful).argmax()
    if not (worst & is_harmful & (ratios > _MOST_SCATTER)).any():
        return None
    rest = state.without(worst)
    scatter = np.abs(rest.misses + state.signals - rest.signals).mean(axis=0)
    ratios = rest.over_typical(scatter[None])[0]
    ratio = ratios[worst][0] / max(1, near_the_edges(ratios, worst, rest.judged))
    return Fault("scatter", worst, ratio) if ratio > _MOST_SCATTER else None


def unrest(state: State) -> Fault | None:
    """A position or a gain that differs in every volume, so that none stands out."""
    family = max(state.expectation.families, key=lambda own: len(own.volumes))
    if not state.expectation.is_still or len(family.volumes) < _FEWEST_FOR_UNREST:
        return None
    noise = pattern_variances(second_moments(state.signals), family)[-1]
    strength, everything = state.strength[family.volumes].mean(), ~state.left_out
    to_level = np.full((1, len(state.signals)), 1 / len(state.signals))
    limits: dict[Kind, tuple[np.ndarray, float]] = {
        "shaking": (state.sample.to_pose, _HARMLESS_VOXELS),
        "flicker": (to_level, state.expectation.tolerance),
    }
    for kind, (weights, limit) in limits.items():
        if len(weights):
            variances = pattern_variances(second_moments(weights @ state.signals), family)
            common, rare = (half.mean() for half in np.array_split(variances[1:], 2))
            beyond_noise = len(weights) * rare - DOUBT * noise * np.square(weights).sum()
            size = np.sqrt(max(beyond_noise, 0)) / strength
            if size > limit and common < _FALLING * rare:
                return Fault(kind, everything, size)
    return None
