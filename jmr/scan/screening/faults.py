"""The patterns that a misfit can have. Each function finds the clearest case of one.

A fault must do two things: stand out from what the scan does by itself, and be large enough to
harm a fit. So what is held against a tolerance is its size less `DOUBT` deviations.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jaxtyping import Float

from jmr.scan.screening.expectation import Family
from jmr.scan.screening.outliers import outliers
from jmr.scan.screening.prediction import Predictor, Volumes, pattern_variances, second_moments
from jmr.scan.screening.runs import DOUBT, MEDIAN_OF_NORMAL, Offset, clearest_offset, near_the_edges
from jmr.scan.screening.state import State

Kind = Literal[
    "copy",
    "scatter",
    "slices",
    "gain",
    "fading",
    "flicker",
    "motion",
    "drift",
    "shaking",
    "unsettled",
    "noise",
]

_MOST_SCATTER = 2.25
"""Times the typical miss. In the sound scans that were measured, no volume reaches 2."""
_GROSS = 2.5
"""Tolerances. Eddy currents do not displace a run of volumes by as much."""
_MOST_TWINS = 4
"""More volumes are equal only in the baseline of a simulation."""
_LEAST_NOISE = 2e-3
"""Of the signal. With less, the scan is a simulation, whose volumes may well be equal."""
_FEWEST_FOR_SHAKING, _FEWEST_FOR_FLICKER = 12, 20
"""Volumes. Among fewer, the anatomy itself fills the rarer patterns."""
_FALLING = 4.0
"""A course that holds this many times more of the common patterns than of the rare is no noise."""


@dataclass(frozen=True)
class Fault:
    """Something wrong with some volumes."""

    kind: Kind
    volumes: Volumes
    size: float = 0.0
    """A factor of gain, a distance in voxels, a multiple of the typical miss or a share."""

    @property
    def is_motion(self) -> bool:
        return self.kind in ("motion", "drift", "shaking")


def copied_volumes(state: State) -> Fault | None:
    """Of volumes that are equal to the last digit, all but the one that is predicted best."""
    signals, copies = state.sample.signals, np.zeros_like(state.left_out)
    if np.median(state.scatter / state.strength) < _LEAST_NOISE:
        return None
    twins: dict[bytes, list[int]] = {}
    for number in np.flatnonzero((signals != signals[:1]).any(axis=0)).tolist():
        twins.setdefault(signals[:, number].tobytes(), []).append(number)
    for numbers in twins.values():
        if len(numbers) <= _MOST_TWINS and state.judged[numbers].all():
            copies[numbers] = np.arange(len(numbers)) != state.scatter[numbers].argmin()
    return Fault("copy", copies) if copies.any() else None


def offset_run(state: State) -> Fault | None:
    """Consecutive volumes with another gain, or in which the object lies elsewhere.

    An object that leaves its mask also looks dimmer, but seldom by half.
    """
    gain = _other_gain(state)
    if gain is not None and gain.kind == "gain" and not 1 / 2 < gain.size < 2:
        return gain
    return _other_position(state) or gain


def _other_gain(state: State) -> Fault | None:
    predicted = state.level - state.misses.mean(axis=0)  # an empty volume has no level of its own
    offset = clearest_offset(state.level[None], predicted, state.expectation, state.left_out)
    harmless = np.maximum(state.harmless(), state.model_error(offset.sound[0]))
    if not _exceeds(offset, predicted, harmless):
        return None
    if offset.volumes.all():
        return Fault("fading", offset.volumes, 2 * float(offset.amounts[0]))
    volumes = offset.volumes & state.judged
    measured, expected = (np.abs(own[volumes]).sum() for own in (state.level, offset.sound[0]))
    return Fault("gain", volumes, measured / (expected + 1e-30))


def _other_position(state: State) -> Fault | None:
    if not len(pose := state.sample.to_pose @ state.signals):
        return None
    tolerance = state.expectation.tolerance_voxels
    judges = [(state.expectation.of_motion, tolerance)]
    if state.expectation.motion_families is not None:
        # Among few volumes, the acquisition's own displacements could explain any move.
        judges.append((state.expectation, _GROSS * tolerance))
    for expectation, harmless_voxels in judges:
        offset = clearest_offset(pose, state.level, expectation, state.left_out)
        if _exceeds(offset, state.level, harmless_voxels * state.strength):
            distance = float(np.linalg.norm(offset.amounts))
            if offset.volumes.all():
                return Fault("drift", offset.volumes, 2 * distance)
            return Fault("motion", offset.volumes & state.judged, distance)
    return None


def _exceeds(offset: Offset, level: np.ndarray, harmless: np.ndarray) -> bool:
    """In units of the signal, so that an offset of faint volumes counts for less."""
    return bool((offset.least_size * np.abs(level) > harmless)[offset.volumes].any())


def one_of_several_gains(state: State) -> Fault | None:
    """The worst of several volumes with another gain, none of which stands out alone."""
    level = state.level[None]
    predictor = Predictor.fitted_to(level, state.expectation)
    sizes = outliers(level, predictor, state, chance=DOUBT / MEDIAN_OF_NORMAL)
    if not sizes.any():
        return None
    worst = sizes.argmax()
    expected = predictor.filled(level, (sizes > 0) | state.left_out)[0, worst]
    return Fault("gain", np.arange(len(sizes)) == worst, abs(state.level[worst] / (expected or 1)))


def scattered_volume(state: State) -> Fault | None:
    """A volume whose voxels are predicted far worse than those of the volumes around it."""
    ratios = state.over_typical(state.scatter[None])[0] * state.judged
    harmless = np.maximum(state.harmless(), state.model_error(state.level))
    is_harmful = state.scatter > _MOST_SCATTER * harmless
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
    expectation, voxels = state.expectation, len(state.signals)
    members = len(expectation.largest_family.volumes)
    if not expectation.is_still or members < _FEWEST_FOR_SHAKING:
        return None
    families = expectation.largest_family, expectation.of_motion.largest_family
    shaking = min(_unsteadiness(state, state.sample.to_pose, family) for family in families)
    if shaking > 2 * expectation.tolerance_voxels:
        return Fault("shaking", ~state.left_out, shaking)
    if members < _FEWEST_FOR_FLICKER:
        return None
    flicker = _unsteadiness(state, np.full((1, voxels), 1 / voxels), expectation.largest_family)
    return Fault("flicker", ~state.left_out, flicker) if flicker > expectation.tolerance else None


def _unsteadiness(
    state: State, weights: Float[np.ndarray, "course voxel"], family: Family
) -> float:
    """What weighted sums of the voxels hold of the rarer patterns, beyond the voxels' noise."""
    if not len(weights):
        return 0.0
    unbounded = replace(family, energies=None)
    variances = pattern_variances(second_moments(weights @ state.signals), unbounded)
    common, rare = (half.mean() for half in np.array_split(variances[1:], 2))
    if common > _FALLING * rare:
        return 0.0
    noise = pattern_variances(second_moments(state.signals), state.expectation.largest_family)[-1]
    beyond_noise = len(weights) * rare - DOUBT * noise * np.square(weights).sum()
    return float(np.sqrt(max(beyond_noise, 0)) / state.strength[family.volumes].mean())
