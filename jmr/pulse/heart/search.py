"""Self-gating: find the heartbeat among the rhythms of an EPI series."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Complex, Float

from jmr.numerics import Progress
from jmr.numerics.compute.batching import map_threads
from jmr.numerics.compute.precision import single
from jmr.numerics.solution import silent
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.heart.aliases import Alias, plausible_aliases
from jmr.pulse.heart.clock import Clock, Phase, locking
from jmr.pulse.heart.courses import Courses, principal_courses, prominence, restlessness
from jmr.pulse.heart.harmonics import cardiac_model, drift_basis, fit_pulsation
from jmr.pulse.heart.heartbeat import Heartbeat
from jmr.pulse.heart.tracking import follow

FEWEST_FRAMES = 60  # gives each slice five time courses
FEWEST_SHOTS = 4  # only slices that differ in time tell aliases apart, or predict each other
HEART_BPM = (38, 160)  # a slower rhythm may be breathing
NOT_FOUND = (
    f"No heartbeat was found in the images. That takes at least {FEWEST_FRAMES} frames, the right "
    f"slice times, of which at least {FEWEST_SHOTS} differ, and a scan that was not resampled in "
    "time. Give a recording with --physio."
)

_STARTS_HZ = np.arange(0.7, 2.4, 0.15)  # closer than the 0.23 Hz that the first smoothing lets by
_SEARCH_WIDTHS_S = 12 * [0.7] + 12 * [0.4]  # wide against noise, then narrow to follow each beat
_SETTLING_WIDTHS_S = 12 * [0.4]
_FINAL_WIDTHS_BEATS = (0.25, 0.4, 0.6, 0.9)  # the slices that are left out choose among them
_MOST_RHYTHMS = 7  # each costs a fit of every voxel, and is another chance of a false heart
_SLOW_HZ = 0.08  # the brain's own activity lies mostly below this
_MOST_SETTLINGS, _SETTLED = 6, 0.99  # that locking is a change of the phase by 0.14 radians
_SAME_RHYTHM = 0.6
"""Of phase locking. Two noisy estimates of one rhythm, a radian apart at random, lock so well."""
_MOST_ALIASES = 5
"""A rhythm that leaves more of them open shows no agreement between slices at all."""
_PROMISING_AGREEMENT, _LEAST_AGREEMENT = 0.6, 0.7
"""A blend of breathing and slow activity can have a best alias, but a poor one."""
_FOLDS = 5  # a held-out phase still has 80 % of the slices
_FOLD_ROUNDS = 8  # fewer than in the search, since the phase has settled
_FALSE_ALARM = 0.05  # the chance that any voxel of the mask passes for pulsating
_SAME_RATE_BPM = 3  # aliases about as near to the given rate keep their order of likelihood
_FEWEST_WITNESSES = 3
"""Slices that must hold a voxel which follows the phase of the others."""


@dataclass(frozen=True)
class _Scan:
    slices: Float[np.ndarray, "slice row column frame"]
    mask: Bool[np.ndarray, "slice row column"]
    clock: Clock
    drift: Float[np.ndarray, "frame term"]

    def score(self, phase: Phase) -> Complex[np.ndarray, "slice row column"]:
        return self.mask * fit_pulsation(self.slices, 0, cardiac_model(phase, self.clock)).score


def search_heartbeat(
    series: Float[np.ndarray, "x y z frame"],
    acquisition: EpiAcquisition,
    mask: Bool[np.ndarray, "x y z"],
    near_bpm: float | None = None,
    progress: Progress = silent,
) -> Heartbeat | None:
    """The strongest rhythm that has a heart's rate, and that slices share.

    `near_bpm` chooses among the aliases that the images cannot tell apart.
    """
    clock = Clock.of(acquisition, series.shape[3])
    if series.shape[3] < FEWEST_FRAMES or clock.shots.max() + 1 < FEWEST_SHOTS:
        return None
    progress("Listening for the heartbeat", 0, 1)
    slices, mask = (np.moveaxis(a, acquisition.slice_axis, 0) for a in (series, mask))
    scan = _Scan(slices, mask, clock, drift_basis(clock))
    others: list[Phase] = []
    for phase in _candidates(scan):
        overtone = any(locking(phase, n * slow) > _SAME_RHYTHM for slow in others for n in (2, 3))
        if not overtone and (heartbeat := _as_heartbeat(scan, phase, near_bpm)):
            return heartbeat
        others.append(phase)
    return None


def _candidates(scan: _Scan) -> Iterator[Phase]:
    """Slow changes are filtered out first, and then let in, since a heart's alias may be slow."""
    for drift in (_slow_basis(scan), scan.drift):
        courses = principal_courses(scan.slices, restlessness(scan.slices, scan.mask, drift), drift)
        yield from (found := _rhythms(scan, courses))
    yield from _rhythms(scan, _without(courses, found[0]))


def _slow_basis(scan: _Scan) -> Float[np.ndarray, "frame term"]:
    frames = len(scan.drift)
    count = min(int(2 * frames * scan.clock.frame_time_s * _SLOW_HZ), frames // 3)
    cosines = np.cos(np.pi * np.outer(np.arange(frames) + 0.5, np.arange(2, count)) / frames)
    return np.linalg.qr(np.hstack([scan.drift[:, :2], cosines]))[0]


def _rhythms(scan: _Scan, courses: Courses) -> list[Phase]:
    """The distinct phases that steady rates lead to, the strongest first."""

    def from_rate(rate_hz: float) -> tuple[Phase, np.ndarray]:
        start = 2 * np.pi * rate_hz * scan.clock.times_s
        return follow(courses, scan.clock, start, _SEARCH_WIDTHS_S)

    seen: list[Phase] = []
    for phase, _ in sorted(map_threads(from_rate, list(_STARTS_HZ)), key=lambda f: -f[1].sum()):
        if all(locking(phase, other) < _SAME_RHYTHM for other in seen):
            seen.append(phase)
    return [scan.clock.out_of_step(phase) for phase in seen[:_MOST_RHYTHMS]]


def _without(courses: Courses, phase: Phase) -> Courses:
    """The courses without a rhythm, so that it no longer hides weaker ones."""
    waves = np.stack([wave(n * phase) for n in (1, 2) for wave in (np.cos, np.sin)], axis=2)
    curves, drift = np.asarray(courses.curves), np.asarray(courses.drift)
    basis = np.linalg.qr(waves - drift @ (drift.T @ waves))[0]
    return courses._replace(curves=single(curves - curves @ basis @ basis.mT))


def _as_heartbeat(scan: _Scan, phase: Phase, near_bpm: float | None) -> Heartbeat | None:
    """Refine a rhythm that may have a heart's rate, and accept it if it can have no other."""
    clock, score = scan.clock, scan.score(phase)
    aliases = plausible_aliases(score, phase, clock)
    hearts = [alias for alias in aliases if _is_a_hearts(alias)]
    vague = len(aliases) > _MOST_ALIASES and near_bpm is None
    if not hearts or vague or hearts[0].agreement < _PROMISING_AGREEMENT:
        return None
    phase, courses = _settle(scan, clock.alias(phase, hearts[0].turns), score)
    phase, held_out = _cross_fit(clock, courses, phase)

    model, score = cardiac_model(held_out, clock), scan.score(held_out)
    pulsating = np.abs(score) > model.threshold(_FALSE_ALARM / scan.mask.sum())
    if model.in_step or pulsating.any(axis=(1, 2)).sum() < _FEWEST_WITNESSES:
        return None
    aliases = plausible_aliases(score, held_out, clock)
    if near_bpm is not None:
        aliases = [
            min(aliases, key=lambda alias: abs(60 * alias.rate_hz - near_bpm) // _SAME_RATE_BPM)
        ]
    if aliases[0].agreement < _LEAST_AGREEMENT or not all(map(_is_a_hearts, aliases)):
        return None
    if aliases[0].turns:
        phase, held_out = (clock.alias(p, aliases[0].turns) for p in (phase, held_out))
        score = scan.score(held_out)
    peak = np.angle(score[pulsating] @ np.abs(score[pulsating]))
    return Heartbeat(
        times_s=clock.times_s,
        phase_rad=phase + peak,
        held_out_rad=held_out + peak,
        rate_bpm=60 * clock.rate_hz(phase),
        halves_rad=tuple(
            follow(courses, clock, phase, _SETTLING_WIDTHS_S, heard=clock.shots % 2 == half)[0]
            + peak
            for half in (0, 1)
        ),
        known=np.ones(phase.shape, bool),
        rival_rates_bpm=tuple(60 * alias.rate_hz for alias in aliases[1:]),
    )


def _settle(scan: _Scan, phase: Phase, score: np.ndarray) -> tuple[Phase, Courses]:
    """Choose the voxels that follow the rhythm best, follow it in them, and so on."""
    clock, rounds = scan.clock, itertools.count(1)
    while True:
        strength = prominence(score) ** 2
        courses = principal_courses(
            scan.slices, strength / (strength + len(scan.drift)), scan.drift
        )
        found = [follow(courses, clock, phase, _SETTLING_WIDTHS_S, retune=r) for r in (False, True)]
        phase, last = clock.out_of_step(max(found, key=lambda each: each[1].sum())[0]), phase
        if locking(phase, last) > _SETTLED or next(rounds) == _MOST_SETTLINGS:
            return phase, courses
        score = scan.score(phase)


def _is_a_hearts(alias: Alias) -> bool:
    return HEART_BPM[0] <= 60 * alias.rate_hz <= HEART_BPM[1]


def _cross_fit(clock: Clock, courses: Courses, start: Phase) -> tuple[Phase, Phase]:
    """The phase from all slices, and each slice's from the others, at the best smoothing."""
    fold = clock.shots % _FOLDS

    def predict(widths_s: list[float]) -> tuple[float, Phase]:
        explained, held_out = 0.0, np.zeros_like(start)
        for left_out in (fold == number for number in np.unique(fold)):
            phase, shares = follow(courses, clock, start, widths_s, heard=~left_out)
            explained += shares[left_out].sum()
            held_out[left_out] = phase[left_out]
        return explained, held_out

    choices = [_FOLD_ROUNDS * [beats / clock.rate_hz(start)] for beats in _FINAL_WIDTHS_BEATS]
    fits = zip(choices, map_threads(predict, choices), strict=True)
    widths_s, (_, held_out) = max(fits, key=lambda fit: fit[1][0])
    phase = clock.out_of_step(follow(courses, clock, start, widths_s)[0])
    return phase, held_out - np.angle(np.exp(1j * (held_out - phase)).sum(axis=1, keepdims=True))
