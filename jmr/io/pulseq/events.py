"""Pulses and readouts on one clock. A gradient's area is in turns per metre, along x, y and z."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

Area = Float[np.ndarray, " 3"]

# Across 20 cm, this is a fifth of a turn. The rewinders of spirals leave much less.
_NEGLIGIBLE_TURNS_PER_M = 1.0


class Inexpressible(Exception):
    """The sequence has something that a `FingerprintTrain` cannot hold. The message names it."""


@dataclass(frozen=True, eq=False)
class Waveform:
    """A pulse of unit amplitude in even steps. Times and areas count from its centre."""

    times_s: Float[np.ndarray, " step"]
    step_s: float
    signal: Complex[np.ndarray, " step"]
    """With its frequency offset."""
    areas: Float[np.ndarray, "step 3"]
    offset_hz: float
    offset_ppm: float

    @property
    def duration_s(self) -> float:
        return self.step_s * len(self.signal)

    @cached_property
    def gradient_hz_per_m(self) -> Float[np.ndarray, " 3"]:
        """At the centre."""
        if len(self.signal) < 2:
            return np.zeros(3)
        return np.gradient(self.areas, self.step_s, axis=0)[np.abs(self.times_s).argmin()]

    @cached_property
    def is_selective(self) -> bool:
        played = self.areas[self.signal != 0]
        return len(played) > 0 and not are_equal(played.max(axis=0), played.min(axis=0))

    def seen_from(self, place_m: Float[np.ndarray, " 3"]) -> Complex[np.ndarray, " step"]:
        """The signal in the frame of the water at this place."""
        return self.signal * np.exp(-2j * np.pi * (self.areas @ place_m))


@dataclass(frozen=True)
class Readout:
    """Its echo is the first sample that is nearest to the middle of k-space."""

    echo_s: float
    echo_area: Area
    """Since the centre of the pulse, as is the next."""
    middle_area: Area
    phase_rad: float


@dataclass
class Pulse:
    waveform: Waveform
    amplitude_hz: float
    phase_rad: float
    centre_s: float
    area: Area
    """Of all gradients from the start of the sequence to the centre."""
    travel_per_m: float
    """The same, but of the gradients' magnitude, and to the start of the pulse's block."""
    readout: Readout | None = None

    @property
    def start_s(self) -> float:
        return self.centre_s + self.waveform.times_s[0] - self.waveform.step_s / 2

    @property
    def end_s(self) -> float:
        return self.start_s + self.waveform.duration_s

    def steps_deg(self, place_m: Float[np.ndarray, " 3"]) -> Complex[np.ndarray, " step"]:
        """The flip and the phase of each step, as the water at this place sees them."""
        scale = 360 * self.amplitude_hz * self.waveform.step_s * np.exp(1j * self.phase_rad)
        return scale * self.waveform.seen_from(place_m)


def are_equal(first: Area, second: Area | float) -> bool:
    return bool(np.linalg.norm(first - second) < _NEGLIGIBLE_TURNS_PER_M)
