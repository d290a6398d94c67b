"""Which of the rates ±f + k/TR a rhythm has.

Each slice sees them all alike, and gives its voxels another phase for each. Only the true rate
leaves the phases of different slices in agreement.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import ndimage

from jmr.pulse.heart.clock import Clock, Phase

_FASTEST_HZ = 3.0  # 180 a minute, a little beyond the fastest heart that is accepted
_CLEAR_EVIDENCE = 2.0
"""In standard errors: the usual test at 95 %."""
_SAME_RATE_BPM = 3  # nobody knows a pulse more closely without a recording
_NOISE_SCORE = 2.5  # noise gives a larger score in 4 % of the voxels; those below it have no say
_MOST_SAY = 6.0  # so that a few voxels of a large artery do not decide alone


class Alias(NamedTuple):
    turns: int
    """As in `Clock.alias`."""
    rate_hz: float
    agreement: float
    """Of the slices' phases, up to one."""


def plausible_aliases(
    score: Complex[np.ndarray, "slice row column"], phase: Phase, clock: Clock
) -> list[Alias]:
    """The likeliest alias, and then any that it does not clearly beat.

    `score` is each voxel's first harmonic of `phase`, in units of its error.

    Two things are asked of an alias: that a voxel is in phase with its neighbours in the next
    slice, and that whole slices are in phase with each other, up to the sign of each voxel.
    """
    rate_hz, frame_s = clock.rate_hz(phase), clock.frame_time_s
    lowest, highest = (np.array([-_FASTEST_HZ, _FASTEST_HZ]) - rate_hz) * frame_s
    turns = np.arange(min(int(lowest), 0), max(int(highest), 0) + 1)
    twist = np.exp(-2j * np.pi * np.outer(turns, clock.slice_times_s) / frame_s)
    say = np.clip(np.abs(score) - _NOISE_SCORE, 0, _MOST_SAY)
    voxels = say * np.exp(1j * np.angle(score))

    beside = ndimage.uniform_filter(voxels[:-1], 3, axes=(1, 2))
    pairs = _tempered(np.sum(voxels[1:] * beside.conj(), axis=(1, 2)))
    squares = _tempered(np.sum(voxels**2, axis=(1, 2)))
    continuity = np.real(_without_each(pairs, twist[:, 1:] / twist[:, :-1]))
    coherence = np.abs(_without_each(squares, twist**2))
    evidence = (_contrasts(continuity) + _contrasts(coherence)) / np.sqrt(2)
    np.fill_diagonal(evidence, np.inf)
    best = evidence.min(axis=1).argmax()
    rivals = [at for at in np.argsort(evidence[best]) if evidence[best, at] < _CLEAR_EVIDENCE]
    agreement = np.maximum(continuity.mean(axis=1), coherence.mean(axis=1))
    return [
        Alias(int(turns[at]), float(abs(rate_hz + turns[at] / frame_s)), float(agreement[at]))
        for at in (best, *rivals)
    ]


def nearest_alias(aliases: list[Alias], rate_bpm: float) -> Alias:
    """Those that are about as near keep their order of likelihood."""
    return min(aliases, key=lambda alias: abs(60 * alias.rate_hz - rate_bpm) // _SAME_RATE_BPM)


def _tempered(sums: np.ndarray) -> np.ndarray:
    """So that the few slices with the large arteries do not decide alone."""
    return sums / np.sqrt(np.abs(sums) + 1e-30)


def _without_each(
    sums: Complex[np.ndarray, " slice"], twist: Complex[np.ndarray, "alias slice"]
) -> Complex[np.ndarray, "alias slice"]:
    """The twisted sums' total without each in turn, over the most that the total can be."""
    terms = sums * twist / (np.abs(sums).sum() + 1e-30)
    return terms.sum(axis=1, keepdims=True) - terms


def _contrasts(left_out: Float[np.ndarray, "alias slice"]) -> Float[np.ndarray, "alias alias"]:
    """Differences between aliases, over their jackknife error."""
    differences = left_out[:, None] - left_out
    error = differences.std(axis=2) * np.sqrt(left_out.shape[1] - 1)
    return differences.mean(axis=2) / (error + 1e-6 * np.abs(left_out).max() + 1e-30)
