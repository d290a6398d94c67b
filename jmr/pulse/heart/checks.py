"""Whether the heartbeat that gates a fit is the one in the images."""

import numpy as np
from jaxtyping import Bool

from jmr.pulse.heart.clock import locking
from jmr.pulse.heart.heartbeat import Heartbeat
from jmr.pulse.heart.recording import PulseRecording, beat_count, beat_times_s
from jmr.scan.checks import Check

_LEAST_LOCKING = 0.6  # two noisy estimates of one rhythm, a radian apart, lock so well
_MOST_UNKNOWN = 0.1  # a missed beat now and then is usual; more points to the sensor
LONGEST_LAG_S = 0.8
"""The pulse reaches a finger, and the oximeter reports it, within this time of the brain."""
_CLEARLY_BETTER = 0.7
"""Of the mismatch that is left: a shift must bring it down to this share to be believed."""
SHIFTS_S = np.arange(-60, 60.1, 0.25)  # the locking ignores a lag, so a coarse step will do
_COMPARED_SLICES = 6  # each spans the whole run, and every shift is tried on each


def recording_check(recorded: Heartbeat, usable: Bool[np.ndarray, "slice frame"]) -> Check:
    unknown = 1 - float(recorded.known[usable].mean())
    return Check.of(
        "recording",
        unknown <= _MOST_UNKNOWN,
        unknown,
        f"{unknown:.0%} of the slices were left out: the recording shows no regular beat there.",
        "The sensor may have slipped. Choose a stretch with a clear pulse with --frames.",
    )


def alias_check(found: Heartbeat) -> Check:
    rivals = " or ".join(f"{rate:.0f}" for rate in found.rival_rates_bpm)
    return Check.of(
        "heart_rate",
        not rivals,
        found.rate_bpm,
        f"The images show a heartbeat of {found.rate_bpm:.0f} a minute.",
        f"They cannot tell it from {rivals}, which would change the delays between slices. Give "
        "the approximate rate with --heart-rate, or a recording with --physio.",
    )


def agreement_check(recording: PulseRecording, found: Heartbeat) -> Check:
    """The recording against the heartbeat that was `found` in the images, also at other times."""
    beats_s = beat_times_s(recording)
    frames = found.known.any(axis=0)
    some = slice(0, None, len(found.times_s) // _COMPARED_SLICES + 1)

    def locking_at(shift_s: float) -> float:
        phase = 2 * np.pi * beat_count(beats_s + shift_s, found.times_s[some])
        return locking(phase[:, frames], found.phase_rad[some, frames])

    given, shifted = locking_at(0), np.array([locking_at(shift_s) for shift_s in SHIFTS_S])
    shift_s, best = float(SHIFTS_S[shifted.argmax()]), float(shifted.max())
    near = shifted[np.abs(SHIFTS_S) <= LONGEST_LAG_S].max()
    mistimed = best >= _LEAST_LOCKING and 1 - best < _CLEARLY_BETTER * (1 - near)
    if mistimed:
        advice = f"It would be {best:.2f} {start_time_advice(shift_s)}"
    else:
        advice = (
            f"The recording has {60 / np.median(np.diff(beats_s)):.0f} beats a minute, and the "
            f"images {found.rate_bpm:.0f}. Check its SamplingFrequency and StartTime, and that it "
            "belongs to this scan, or leave out --physio."
        )
    return Check.of(
        "agreement",
        given >= _LEAST_LOCKING and not mistimed,
        given,
        f"The recording agrees with the heartbeat in the images to a phase locking of {given:.2f}.",
        advice,
    )


def start_time_advice(shift_s: float) -> str:
    return (
        f"if StartTime were about {abs(shift_s):.1f} s {'later' if shift_s > 0 else 'earlier'}. "
        "Correct that, or leave out --physio."
    )
