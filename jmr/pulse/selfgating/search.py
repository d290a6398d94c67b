"""Find the heartbeat among the rhythms of an EPI series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jmr.numerics import Progress
from jmr.numerics.compute.batching import map_threads
from jmr.numerics.compute.precision import single
from jmr.pulse.heart.clock import Clock, Phase
from jmr.pulse.heart.harmonics import cardiac_model, fit_pulsation
from jmr.pulse.heart.heartbeat import Heartbeat
from jmr.pulse.selfgating.aliases import Alias, nearest_alias, plausible_aliases
from jmr.pulse.selfgating.courses import Courses, peeled
from jmr.pulse.selfgating.tracking import FINE, QUICK, THOROUGH, Rhythm, follow
from jmr.pulse.selfgating.voxels import Candidates, Scores

FEWEST_FRAMES = 60  # gives each slice five time courses
FEWEST_SHOTS = 4  # only slices that differ in time tell aliases apart, or predict each other
HEART_BPM = (38, 160)  # a slower rhythm may be breathing
LEAST_EVIDENCE = 20.0  # of the log likelihood; noise alone often gives more
NOT_FOUND = (
    f"No heartbeat was found in the images. That takes at least {FEWEST_FRAMES} frames, the right "
    f"slice times, of which at least {FEWEST_SHOTS} differ, and a scan that was not resampled in "
    "time. Give a recording with --physio."
)

_STARTS = 6  # steady rates, close enough that a quick fit reaches any rhythm between them
_MOST_RHYTHMS = 3  # in one set of courses: breathing and slow activity may precede the heart
_LEAST_AGREEMENT, _MOST_RIVALS = 0.5, 3
"""A blend of breathing and slow activity has a best alias too, but a poor one among many."""
_PROMISING_AGREEMENT = 0.4  # before a rhythm has settled; noise seldom reaches it
_SLOWEST_BPM = 6  # a rhythm that may be slower is no rhythm, but the brain's activity
_FOLDS = 5  # a held-out phase still has 80 % of the slices
_FALSE_ALARM = 0.05  # the chance that any voxel of the mask passes for pulsating
_FEWEST_WITNESSES = 3  # slices in which a voxel must follow the phase of the others


@dataclass(frozen=True)
class Run:
    """A series with its slices first. `known` is False for what is left out."""

    slices: Float[np.ndarray, "slice row column frame"]
    mask: Bool[np.ndarray, "slice row column"]
    known: Bool[np.ndarray, "slice frame"]
    clock: Clock

    @property
    def can_gate_itself(self) -> bool:
        enough_frames = self.known.any(axis=0).sum() >= FEWEST_FRAMES
        return bool(enough_frames and self.clock.shots.max() + 1 >= FEWEST_SHOTS)

    @cached_property
    def voxels(self) -> Candidates:
        return Candidates.of(self.slices, self.mask, self.known, self.clock)


def search_heartbeat(run: Run, near_bpm: float | None, progress: Progress) -> Heartbeat | None:
    """The likeliest rhythm that has a heart's rate, and that the slices share.

    `near_bpm` chooses among the aliases that the images cannot tell apart.
    """
    if not run.can_gate_itself:
        return None
    progress("Listening for the heartbeat", 0, 3 * _MOST_RHYTHMS)
    for tried, (phase, scores) in enumerate(rhythms(run), start=1):
        hearts = filter(_is_a_hearts, _aliases(run, phase, scores))
        may_be_a_heart = any(alias.agreement >= _PROMISING_AGREEMENT for alias in hearts)
        if may_be_a_heart and (found := _as_heartbeat(run, *settled(run, phase, scores), near_bpm)):
            return found
        progress("Listening for the heartbeat", tried, 3 * _MOST_RHYTHMS)
    return None


def rhythms(run: Run) -> Iterator[tuple[Phase, Scores]]:
    """The likeliest rhythm, then the likeliest without it, and so on.

    Slow changes are filtered out first, and then let in, since a heart's alias may be slow. Last,
    widespread courses get their full say: breathing that blends with the heart then goes first.
    """
    drifts = run.voxels.activity, run.voxels.drift, run.voxels.drift
    for drift, focal in zip(drifts, (True, True, False), strict=True):
        courses = run.voxels.restless_courses(drift, focal)
        for _ in range(_MOST_RHYTHMS):
            rhythm = likeliest(courses, run.clock)
            if not rhythm.evidence >= LEAST_EVIDENCE:
                break
            phase = run.clock.out_of_step(rhythm.phase)
            yield phase, run.voxels.scores(phase, drift)
            courses = peeled(courses, single(phase % (2 * np.pi)))


def settled(run: Run, phase: Phase, scores: Scores) -> tuple[Phase, Courses]:
    """Choose the voxels that follow the rhythm best, follow it in them, and so on.

    Once the voxels are clean, a fresh search mends stretches in which the rhythm ran backwards:
    where a rate crosses a multiple of the frame rate, its mirror image fits nearly as well.
    """
    courses = run.voxels.following_courses(scores)
    for afresh in (True, False):
        phase = follow(courses, run.clock, phase, THOROUGH).phase
        courses = run.voxels.following_courses(run.voxels.scores(phase))
        phase = likeliest(courses, run.clock, [phase]).phase if afresh else phase
    return follow(courses, run.clock, phase, THOROUGH).phase, courses


def likeliest(courses: Courses, clock: Clock, guesses: Sequence[Phase] = ()) -> Rhythm:
    """Every rate has an alias within half of the frame rate, so the starts span only that."""
    highest_hz = min(0.5 / clock.frame_time_s, HEART_BPM[1] / 60)
    rates_hz = highest_hz * (np.arange(_STARTS) + 0.5) / _STARTS
    starts = [*guesses, *(2 * np.pi * rate_hz * clock.times_s for rate_hz in rates_hz)]
    found = map_threads(lambda start: follow(courses, clock, start, QUICK), starts)
    return max(found, key=lambda rhythm: rhythm.evidence)


def _aliases(run: Run, phase: Phase, scores: Scores) -> list[Alias]:
    return plausible_aliases(run.voxels.mapped(scores), phase, run.clock)


def _is_a_hearts(alias: Alias) -> bool:
    return HEART_BPM[0] <= 60 * alias.rate_hz <= HEART_BPM[1]


def _as_heartbeat(
    run: Run, phase: Phase, courses: Courses, near_bpm: float | None
) -> Heartbeat | None:
    """The rhythm at its true rate, if that is a heart's and other slices bear it out."""
    phase = run.clock.out_of_step(phase)
    aliases = _aliases(run, phase, run.voxels.scores(phase))
    if near_bpm is not None:
        aliases = [nearest_alias(aliases, near_bpm)]
    best, *rivals = aliases
    is_vague = best.agreement < _LEAST_AGREEMENT or len(rivals) > _MOST_RIVALS
    may_be_activity = any(60 * alias.rate_hz < _SLOWEST_BPM for alias in rivals)
    if not _is_a_hearts(best) or is_vague or may_be_activity:
        return None

    heartbeat = _cross_fitted(run, run.clock.alias(phase, best.turns), courses)
    model = cardiac_model(heartbeat.gating_rad, run.clock, run.known)
    score = run.mask * fit_pulsation(run.slices, 0, model).score
    pulsating = np.abs(score) > model.threshold(_FALSE_ALARM / run.mask.sum())
    if model.in_step or pulsating.any(axis=(1, 2)).sum() < _FEWEST_WITNESSES:
        return None
    peak_rad = float(np.angle(score[pulsating] @ np.abs(score[pulsating])))
    rivals_bpm = tuple(60 * alias.rate_hz for alias in rivals)
    return replace(heartbeat.advanced(peak_rad), rival_rates_bpm=rivals_bpm)


def _cross_fitted(run: Run, start: Phase, courses: Courses) -> Heartbeat:
    """The phase from all slices, from each half of them, and each slice's from the others."""
    clock, fold = run.clock, run.clock.shots % _FOLDS
    listeners = [fold >= 0, *(clock.shots % 2 == half for half in (0, 1))]
    listeners += [fold != number for number in np.unique(fold)]
    found = map_threads(lambda heard: follow(courses, clock, start, FINE, heard).phase, listeners)
    phase, even, odd, *without_fold = found
    phase = clock.out_of_step(phase)
    apart = np.exp(1j * (np.array(without_fold)[fold, np.arange(len(fold))] - phase))
    return Heartbeat(
        times_s=clock.times_s,
        phase_rad=phase,
        held_out_rad=phase + np.angle(apart * apart.sum(axis=1, keepdims=True).conj()),
        halves_rad=(clock.out_of_step(even), clock.out_of_step(odd)),
        rate_bpm=60 * clock.rate_hz(phase),
        known=run.known,
    )
