"""What the pulses before the readouts excite: everything, a slab, or a slice with a profile."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jmr.io.pulseq.events import Area, Inexpressible, Pulse, Waveform

_LARGEST_VOXEL_M = 0.01  # a gradient that turns less than once across this spoils nothing
_SAME_PROFILE = 0.02  # of its height
_COMPARED_POSITIONS = np.linspace(-2, 2, 33)  # in thicknesses
_STEPS = 128
_POSITIONS = 16  # as for sinc pulses, and more where side lobes need them
_FINEST_DETAIL = 1.5  # of the magnetisation across the slice, in turns, over the pulse's own span
_FAINT = 0.02  # of the profile's height: weaker side lobes fade out of the simulation
_FARTHEST = 6  # thicknesses from the middle


@dataclass
class Slice:
    """Its thickness is the area under its profile at small flips, over that profile's middle."""

    waveform: Waveform
    middle_m: Float[np.ndarray, " 3"]
    normal: Float[np.ndarray, " 3"]
    """Zero if the pulses are not selective."""
    thickness_m: float = _LARGEST_VOXEL_M
    _verdicts: dict[Waveform, bool] = field(default_factory=dict)

    def turns(self, areas: Float[np.ndarray, "*time 3"]) -> Any:
        """What these areas give across one thickness."""
        return areas @ self.normal * self.thickness_m

    def is_spoiled_by(self, area: Area) -> bool:
        return bool(np.linalg.norm(area) * min(self.thickness_m, _LARGEST_VOXEL_M) > 0.9)

    def is_parallel(self, waveform: Waveform) -> bool:
        """Whether the waveform acts alike all over the slice's plane."""
        played = waveform.areas[waveform.signal != 0]
        across = played - np.outer(played @ self.normal, self.normal)
        return not waveform.is_selective or np.abs(across).max() < 0.01 * np.abs(played).max()

    def is_excited_alike(self, pulse: Pulse) -> bool:
        waveform = pulse.waveform
        if pulse.amplitude_hz == 0:
            return True
        if waveform not in self._verdicts:
            self._verdicts[waveform] = (
                _has_one_axis(waveform, self.middle_m)
                and self.is_parallel(waveform)
                and np.abs(self._profile(waveform) - self._profile(self.waveform)).max()
                < _SAME_PROFILE
            )
        return self._verdicts[waveform]

    def _profile(self, waveform: Waveform) -> Complex[np.ndarray, " position"]:
        shares = _shares(waveform, self.middle_m)
        return _small_tip_profile(shares, self.turns(waveform.areas), _COMPARED_POSITIONS)


def excited_slice(frames: list[Pulse]) -> Slice:
    played = [pulse for pulse in frames if pulse.amplitude_hz != 0]
    if not played:
        raise Inexpressible("no readout that follows a pulse")
    waveforms = list(dict.fromkeys(pulse.waveform for pulse in played))
    first = played[len(played) // 2].waveform
    excited = Slice(first, _middle_m(first), np.zeros(3))
    if not _has_one_axis(first, excited.middle_m):
        raise Inexpressible("excitations that are adiabatic, phase-modulated or off resonance")
    if first.is_selective:
        excited.normal, excited.thickness_m = _normal_and_thickness_m(first, excited.middle_m)
    for waveform in waveforms:
        is_moved = np.linalg.norm(_middle_m(waveform) - excited.middle_m) > excited.thickness_m / 10
        if first.is_selective and (is_moved or not excited.is_parallel(waveform)):
            raise Inexpressible("several slices")
    if not all(map(excited.is_excited_alike, played)):
        raise Inexpressible("excitations of different shapes")
    return excited


def pulse_shape(excited: Slice, frames: list[Pulse], spoiler: Area) -> dict[str, Any] | None:
    """The fields of a `PulseShape`. None unless the voxels span a slice, as in a 2-D scan."""
    readouts = [pulse.readout for pulse in frames if pulse.readout is not None]
    encodings = excited.turns(np.array([(own.echo_area, own.middle_area) for own in readouts]))
    if not excited.waveform.is_selective or np.ptp(encodings, axis=0).max() > 0.5:
        return None
    if abs(unrewound := np.median(encodings[:, 0])) > 0.5:
        raise Inexpressible("a slice gradient that is not rewound before the readout")
    fine_shares = np.real(_shares(excited.waveform, excited.middle_m))
    fine_turns = unrewound - excited.turns(excited.waveform.areas)
    parts = np.array_split(np.arange(len(fine_shares)), min(_STEPS, len(fine_shares)))
    shares = np.array([fine_shares[part].sum() for part in parts])
    turns = np.array([fine_turns[part].mean() for part in parts])
    spoiler_turns, visible_orders = float(excited.turns(spoiler)), 0
    in_plane = spoiler - (spoiler @ excited.normal) * excited.normal
    if spoiler.any() and not excited.is_spoiled_by(in_plane):
        visible_orders = int(_FINEST_DETAIL * np.ptp(turns) / abs(spoiler_turns))
    positions, widths = _positions(shares, turns, visible_orders * abs(spoiler_turns))
    return {
        "shares": shares,
        "dephasing_turns": turns,
        "positions": positions,
        "widths": widths,
        "spoiler_turns": spoiler_turns,
        "visible_orders": visible_orders,
    }


def _positions(
    shares: np.ndarray, turns: np.ndarray, winding_turns: float
) -> tuple[np.ndarray, np.ndarray]:
    """Even steps. Beyond the last clear lobe their widths fade, as a cut would split a lobe."""
    span_turns = np.ptp(turns)
    trial = np.linspace(0, _FARTHEST, 600)
    trial = trial[trial * np.abs(np.diff(turns)).max() < 0.5]  # farther out, the steps alias
    edge = trial[np.abs(_small_tip_profile(shares, turns, trial)) > _FAINT].max()
    reach = edge + max(4 / span_turns, 0.7)  # large flips reach farther than small ones
    per_thickness = _FINEST_DETAIL * span_turns + max(winding_turns, span_turns / 2)
    count = max(_POSITIONS, int(np.ceil(per_thickness * reach)))
    positions = reach * (np.arange(count) + 0.5) / count
    fading = np.clip(2 * (positions - edge) / (reach - edge) - 1, 0, 1)
    return positions, 2 * reach / count * np.cos(np.pi / 2 * fading) ** 2


def _middle_m(waveform: Waveform) -> Float[np.ndarray, " 3"]:
    gradient = waveform.gradient_hz_per_m
    if not waveform.is_selective or not gradient.any():
        return np.zeros(3)
    return waveform.offset_hz * gradient / (gradient @ gradient)


def _normal_and_thickness_m(
    waveform: Waveform, middle_m: Float[np.ndarray, " 3"]
) -> tuple[Float[np.ndarray, " 3"], float]:
    gradient = waveform.gradient_hz_per_m
    strength = np.linalg.norm(gradient)
    played = waveform.areas[waveform.signal != 0]
    if strength == 0 or np.diff(played @ gradient).min() < 0:
        raise Inexpressible("spectral-spatial or two-dimensional excitations")
    shares = np.real(_shares(waveform, middle_m))
    thickness_m = np.abs(shares).max() / waveform.step_s / strength
    # One band gives a profile with a single stretch above half of its height.
    turns = waveform.areas @ gradient / strength * thickness_m
    is_high = np.abs(_small_tip_profile(shares, turns, np.linspace(0, _FARTHEST, 200))) > 0.5
    if is_high[-1] or np.count_nonzero(np.diff(is_high)) != 1 or is_high.mean() * _FARTHEST < 0.3:
        raise Inexpressible("several slices at once (multiband pulses)")
    return gradient / strength, float(thickness_m)


def _shares(waveform: Waveform, place_m: Float[np.ndarray, " 3"]) -> Complex[np.ndarray, " step"]:
    signal = waveform.seen_from(place_m)
    return signal / (signal.sum() or 1)


def _has_one_axis(waveform: Waveform, place_m: Float[np.ndarray, " 3"]) -> bool:
    shares = _shares(waveform, place_m)
    return bool(np.abs(np.imag(shares)).sum() < _SAME_PROFILE * np.abs(shares).sum())


def _small_tip_profile(
    shares: np.ndarray, turns: np.ndarray, positions: np.ndarray
) -> Complex[np.ndarray, " position"]:
    return np.exp(2j * np.pi * np.outer(positions, turns)) @ shares
