"""When each slice of each frame was acquired, and what that means for a rhythm's phase."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from jmr.pulse.acquisition import EpiAcquisition

_SAME_TIME_S = 1e-3  # sidecars round their times, and a slice takes tens of milliseconds
_PAUSE = 1.2
"""Frames that are further apart than this many frame times have a pause between them."""
_SLIP_RAD = 2.5
"""A frame whose lead spans more has lost or gained a whole turn."""

Phase = Float[np.ndarray, "slice frame"]
"""Unwrapped, in radians."""


@dataclass(frozen=True)
class Clock:
    """Times count from the start of the first frame."""

    slice_times_s: Float[np.ndarray, " slice"]
    frame_starts_s: Float[np.ndarray, " frame"]
    frame_time_s: float

    @staticmethod
    def of(acquisition: EpiAcquisition, frames: int) -> "Clock":
        frame_time_s = float(np.asarray(acquisition.frame_time_s))
        starts_s = acquisition.frame_starts_s
        starts_s = (
            frame_time_s * np.arange(frames) if starts_s is None else np.asarray(starts_s, float)
        )
        return Clock(
            np.asarray(acquisition.slice_times_s, float), starts_s - starts_s[0], frame_time_s
        )

    @property
    def times_s(self) -> Float[np.ndarray, "slice frame"]:
        return np.add.outer(self.slice_times_s, self.frame_starts_s)

    @property
    def shots(self) -> Int[np.ndarray, " slice"]:
        """Each slice's turn within a frame, from 0. Slices that are excited together share one."""
        ordered_s = np.sort(self.slice_times_s)
        later_s = ordered_s[1:][np.diff(ordered_s) > _SAME_TIME_S]
        return np.searchsorted(later_s, self.slice_times_s, side="right")

    @property
    def runs_on(self) -> Bool[np.ndarray, " gap"]:
        """Whether the next frame follows without a pause."""
        return np.diff(self.frame_starts_s) <= _PAUSE * self.frame_time_s

    def in_order(self, values: Float[np.ndarray, "slice frame"]) -> Float[np.ndarray, " time"]:
        """One value for each shot, in the order of acquisition."""
        return values[np.unique(self.shots, return_index=True)[1]].T.ravel()

    def rate_hz(self, phase: Phase) -> float:
        """The mean rate. Turns that passed in a pause cannot be counted, so pauses are left out."""
        turns = np.diff(phase.mean(axis=0))[self.runs_on].sum() / (2 * np.pi)
        return float(turns / np.diff(self.frame_starts_s)[self.runs_on].sum())

    def alias(self, phase: Phase, turns: int) -> Phase:
        """The rhythm that makes `turns` more in every frame, which no slice can tell apart."""
        frames = np.add.outer(self.slice_times_s / self.frame_time_s, np.arange(phase.shape[1]))
        shifted = phase + 2 * np.pi * turns * frames
        return shifted if self.rate_hz(shifted) >= 0 else -shifted

    def leads(self, phase: Phase) -> Phase:
        """Each frame's part in the mean lead of the phase over one that rises evenly in a frame."""
        first = int(self.slice_times_s.argmin())
        rates = np.diff(phase[first]) / np.diff(self.frame_starts_s)
        even = phase[first, :-1] + np.outer(self.slice_times_s - self.slice_times_s[first], rates)
        lead = phase[:, :-1] - even
        slipped = np.ptp(lead - np.median(lead, axis=1, keepdims=True), axis=0) > _SLIP_RAD
        usable = self.runs_on & ~slipped
        return np.pad(lead * usable / max(usable.sum(), 1), ((0, 0), (0, 1)))

    def out_of_step(self, phase: Phase) -> Phase:
        """Without the part that repeats in every frame.

        The images cannot tell that part from a delay between slices, and a heart has little of it.
        """
        return phase - self.leads(phase).sum(axis=1, keepdims=True)


def locking(phase: Phase, other: Phase) -> float:
    """From 0 to 1: how well two rhythms keep in step, or would as aliases of each other."""
    return max(
        float(np.abs(np.exp(1j * (phase + sense * other)).mean(axis=1)).mean()) for sense in (1, -1)
    )
