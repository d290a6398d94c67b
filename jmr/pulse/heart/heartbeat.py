"""The heartbeat during a scan."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from jmr.errors import InputError
from jmr.pulse.heart.clock import Clock, Phase

_LEAD_MARGIN = 1.5
"""Smoothing hides part of how unevenly the phase rises within a frame."""


@dataclass(frozen=True, kw_only=True)
class Heartbeat:
    """The phase of the heart at each slice's time. Times count from the first frame's start."""

    times_s: Float[np.ndarray, "slice frame"]
    phase_rad: Float[np.ndarray, "slice frame"]
    """Unwrapped. It is a multiple of 2π at a recording's peaks, or else at those of the images."""
    rate_bpm: float
    known: Bool[np.ndarray, "slice frame"]
    """False in frames that are left out, and where a recording shows no regular beat."""
    held_out_rad: Float[np.ndarray, "slice frame"] | None = None
    """If found in the images: each slice's phase as other slices alone give it."""
    rival_rates_bpm: tuple[float, ...] = ()
    """Aliases of the rate that the images cannot rule out."""
    halves_rad: tuple[Phase, Phase] | None = None
    """If found in the images: the phase as each of two halves of the slices gives it."""

    @property
    def self_gated(self) -> bool:
        return self.held_out_rad is not None

    @property
    def gating_rad(self) -> Float[np.ndarray, "slice frame"]:
        """A phase that owes nothing to the slice's own noise."""
        return self.phase_rad if self.held_out_rad is None else self.held_out_rad

    def require_shape(self, slices_and_frames: tuple[int, ...]) -> None:
        if self.times_s.shape != slices_and_frames:
            raise InputError(
                "The heartbeat was found in other slices or frames than those of the series."
            )

    def advanced(self, angle_rad: float) -> "Heartbeat":
        """With beats that start earlier by this angle."""
        halves = self.halves_rad
        return replace(
            self,
            phase_rad=self.phase_rad + angle_rad,
            held_out_rad=None if self.held_out_rad is None else self.held_out_rad + angle_rad,
            halves_rad=None if halves is None else (halves[0] + angle_rad, halves[1] + angle_rad),
        )


def gating_errors(heartbeat: Heartbeat, clock: Clock) -> Float[np.ndarray, "slice source"]:
    """Independent errors of a self-gated phase that pass for delays between slices, in radians.

    No residual shows them. The phase was made to lead by nothing on average, while a real heart's
    mean lead is only near zero. And noise warps the phase in patterns that repeat with the frames,
    the more so the less the phase advances from frame to frame. Its size is as in simulated runs.
    """
    if heartbeat.held_out_rad is None:
        return np.zeros((len(heartbeat.times_s), 0))
    wave = np.exp(1j * heartbeat.phase_rad)
    noise = np.mean(np.abs(np.exp(1j * heartbeat.held_out_rad) - wave) ** 2)
    advance = np.mean(np.abs(np.diff(wave)) ** 2)
    beats_per_frame = heartbeat.rate_bpm / 60 * clock.frame_time_s
    cycles = np.maximum(np.rint([beats_per_frame, 2 * beats_per_frame]), 1)
    angles = 2 * np.pi * np.outer(clock.slice_times_s / clock.frame_time_s, cycles)
    warps = np.sqrt(noise / advance) * np.hstack([np.cos(angles), np.sin(angles)])
    return np.hstack([_LEAD_MARGIN * clock.leads(heartbeat.phase_rad), warps])
