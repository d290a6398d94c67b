"""The heart rate's course during a scan, and how much it varies."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import ndimage, special

from jmr.pulse.heart.clock import Clock
from jmr.pulse.heart.heartbeat import Heartbeat

WINDOW_S = 10.0
"""Two breaths or more. The images do not resolve the rate's swing within a breath."""
_STEP_S = 1.0
_LEAST_KNOWN = 0.5  # of a window; the error of a rate grows as its stretch shrinks
_ERROR_WINDOWS = 3  # a spell of poor signal widens the interval for about this long
_UNRESOLVED_BEATS = 0.02
"""Both halves of the slices smooth over the timing of single beats, so their difference hides
this error. Its size is as in runs that measured pulses drive."""
DEVIATIONS_95 = float(special.ndtri(0.975))


@dataclass(frozen=True, kw_only=True)
class HeartRate:
    """The mean rate within `WINDOW_S` around each time. It is NaN where the beat is not known."""

    times_s: Float[np.ndarray, " time"]
    rate_bpm: Float[np.ndarray, " time"]
    error_bpm: Float[np.ndarray, " time"]
    """Half the width of the 95 % interval."""
    variability_bpm: float
    """The standard deviation of that rate over the scan, net of its error."""
    variability_interval_bpm: tuple[float, float]
    """At 95 %, for this scan. It says nothing of how the heart would vary in another."""
    halves_bpm: tuple[float, float]
    """The mean rate in each half of the run."""


@dataclass(frozen=True)
class _Steps:
    """From each shot to the next. A step counts if the phase is known at both, with no pause."""

    clock: Clock
    times_s: Float[np.ndarray, " shot"]
    counts: np.ndarray

    @staticmethod
    def of(heartbeat: Heartbeat, clock: Clock) -> "_Steps":
        known = clock.in_order(heartbeat.known.astype(float)) > 0
        counts, shots = known[:-1] & known[1:], len(known) // len(clock.frame_starts_s)
        counts[shots - 1 :: shots] &= clock.runs_on
        return _Steps(clock, clock.in_order(clock.times_s), counts)

    def gain(self, values: np.ndarray, starts_s: np.ndarray, ends_s: np.ndarray) -> np.ndarray:
        """By how much the (slice, frame) values rise in the steps that count."""
        total = np.cumsum(np.append(0, np.diff(self.clock.in_order(values)) * self.counts))
        return np.interp(ends_s, self.times_s, total) - np.interp(starts_s, self.times_s, total)

    def rate_bpm(self, phase: np.ndarray, starts_s: np.ndarray, ends_s: np.ndarray) -> np.ndarray:
        spans_s = self.gain(self.clock.times_s, starts_s, ends_s)
        beats = self.gain(phase, starts_s, ends_s) / math.tau
        return 60 * beats / np.where(spans_s > 0, spans_s, np.nan)


def heart_rate(heartbeat: Heartbeat, clock: Clock, second_start_s: float) -> HeartRate:
    """The second half of the run starts at `second_start_s`."""
    steps, phase = _Steps.of(heartbeat, clock), heartbeat.phase_rad
    times_s = np.arange(0, steps.times_s[-1], _STEP_S)
    window_s = (times_s - WINDOW_S / 2, times_s + WINDOW_S / 2)
    spans_s = steps.gain(clock.times_s, *window_s)
    step = np.maximum(np.searchsorted(steps.times_s, times_s, side="right") - 1, 0)
    given = steps.counts[step] & (spans_s >= _LEAST_KNOWN * WINDOW_S)
    rate_bpm = np.where(given, steps.rate_bpm(phase, *window_s), np.nan)

    # Each end of a known stretch is off by the timing's error, and the rate by their sum.
    breaks_s = steps.times_s[1:-1][np.diff(steps.counts)]
    ends = 2 + np.searchsorted(breaks_s, window_s[1]) - np.searchsorted(breaks_s, window_s[0])
    bpm_per_beat = 60 * np.sqrt(ends) / np.where(given, spans_s, np.nan)
    if heartbeat.halves_rad is None:
        noise_bpm = error_bpm = bpm_per_beat * _beat_jitter(steps, phase)
    else:
        # The mean of two estimates is off by as much as half their difference.
        noise_bpm = steps.rate_bpm(np.subtract(*heartbeat.halves_rad), *window_s) / 2
        noise_beats = _local_deviation(noise_bpm / bpm_per_beat)
        error_bpm = bpm_per_beat * np.hypot(noise_beats, _UNRESOLVED_BEATS)

    courses_bpm = (own[given] for own in (rate_bpm, noise_bpm, error_bpm))
    variability_bpm, *interval_bpm = _variability_bpm(*courses_bpm)
    limits_s = np.array([0, second_start_s, steps.times_s[-1]])
    first_bpm, second_bpm = steps.rate_bpm(phase, limits_s[:-1], limits_s[1:]).tolist()
    return HeartRate(
        times_s=times_s,
        rate_bpm=rate_bpm,
        error_bpm=DEVIATIONS_95 * error_bpm,
        variability_bpm=variability_bpm,
        variability_interval_bpm=(interval_bpm[0], interval_bpm[1]),
        halves_bpm=(first_bpm, second_bpm),
    )


def _beat_jitter(steps: _Steps, phase: np.ndarray) -> float:
    """The error of a recorded beat's time, in beats, if all quick change of rhythm were error."""
    beats = np.maximum.accumulate(steps.clock.in_order(phase)) / math.tau
    numbers = np.arange(math.ceil(beats[0]), beats[-1])
    beats_s = np.interp(numbers, beats, steps.times_s)
    faults = np.interp(beats_s, steps.times_s[1:], np.cumsum(~steps.counts))
    lengths_s = np.where(np.diff(faults) == 0, np.diff(beats_s), np.nan)
    # A third difference of independent errors has 20 times their variance.
    jerks = np.diff(lengths_s, 2) / lengths_s[1:-1]
    return math.sqrt(np.nanmean(jerks**2) / 20) if np.isfinite(jerks).any() else math.nan


def _local_deviation(errors: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
    """Their root mean square nearby, but at least the whole run's: a few may be small by chance."""
    given, squares = np.isfinite(errors), np.nan_to_num(errors**2)
    width = round(_ERROR_WINDOWS * WINDOW_S / _STEP_S)
    sums, counts = (ndimage.uniform_filter1d(own, width) for own in (squares, 1.0 * given))
    overall = squares.sum() / max(given.sum(), 1)
    return np.sqrt(np.maximum(sums / np.maximum(counts, 1 / width), overall))


def _variability_bpm(
    rate_bpm: Float[np.ndarray, " time"],
    noise_bpm: Float[np.ndarray, " time"],
    error_bpm: Float[np.ndarray, " time"],
) -> list[float]:
    """The estimate, and the ends of its interval. The noise is the part of the error that adds."""
    windows = len(rate_bpm) * _STEP_S / WINDOW_S  # only those that do not overlap are new data
    if windows < 2:
        return 3 * [math.nan]
    squares = (rate_bpm - rate_bpm.mean()) ** 2
    variance = np.mean(squares - noise_bpm**2)
    reach = DEVIATIONS_95 * np.sqrt(4 * np.mean(squares * error_bpm**2 + error_bpm**4) / windows)
    return np.sqrt(np.maximum(variance + reach * np.array([0, -1, 1]), 0)).tolist()
