"""Which pulses make up the train, and what the gradients do between them."""

import itertools

import numpy as np

from jmr.io.pulseq.events import Area, Inexpressible, Pulse, are_equal
from jmr.io.pulseq.slices import Slice

_LARGEST_DUMMY_DEG = 135  # a pulse beyond this is there to invert or to refocus
_LARGEST_FLIP_DEG = 180.5
_INVERSION_DEG = 179.5  # from here, a balanced `FingerprintTrain` puts crushers around a pulse


def flip_deg(pulse: Pulse, excited: Slice) -> complex:
    """With its phase."""
    return complex(pulse.steps_deg(excited.middle_m).sum())


def usual_spoiler(pulses: list[Pulse], excited: Slice) -> Area:
    """The net area from one frame's pulse to the next. It is exactly zero in a balanced train."""
    frames = [pulse for pulse in pulses if pulse.readout is not None]
    neighbours = [pair for pair in itertools.pairwise(pulses) if all(own.readout for own in pair)]
    pairs = neighbours or list(itertools.pairwise(frames))
    if not pairs:
        raise Inexpressible("only one readout that follows a pulse")
    areas = np.array([second.area - first.area for first, second in pairs])
    spoiler = np.median(areas, axis=0)
    if np.mean([are_equal(area, spoiler) for area in areas]) <= 0.5:
        raise Inexpressible("unequal spoilers, or encoding gradients that are not rewound")
    if are_equal(spoiler, 0):
        return np.zeros(3)
    if not excited.is_spoiled_by(spoiler):
        raise Inexpressible("gradients that are neither balanced nor strong enough to spoil")
    return spoiler


def in_spoilers(area: Area, spoiler: Area) -> int | None:
    """The area as a positive whole number of spoilers, if it is one."""
    if not spoiler.any():
        return None
    count = round(float(area @ spoiler / (spoiler @ spoiler)))
    return count if count > 0 and are_equal(area, count * spoiler) else None


def check_echoes(frames: list[Pulse], spoiler: Area, excited: Slice) -> None:
    """Each readout must be of the echo that its own pulse's gradients form."""
    flips_deg = np.array([abs(flip_deg(pulse, excited)) for pulse in frames])
    if np.median(flips_deg) > _LARGEST_DUMMY_DEG:
        raise Inexpressible("spin echoes")
    if flips_deg.max() > _LARGEST_FLIP_DEG:
        raise Inexpressible("excitations of more than 180°")
    if not spoiler.any():
        if flips_deg.max() > _INVERSION_DEG:
            raise Inexpressible("a readout after a pulse of 180° in a balanced train")
        return
    nearest = min(np.linalg.norm(pulse.readout.echo_area) for pulse in frames if pulse.readout)
    if nearest > np.linalg.norm(spoiler) / 4:
        raise Inexpressible("readouts after the spoiler (spin echoes, or PSIF)")


def train_places(pulses: list[Pulse], spoiler: Area, excited: Slice) -> list[int]:
    """The pulses that have a readout, and the dummy pulses that are played as those are."""
    areas = [second.area - first.area for first, second in itertools.pairwise(pulses)]
    is_spaced = [are_equal(area, spoiler) for area in areas]
    in_train = [pulse.readout is not None for pulse in pulses]

    def is_alike(place: int, largest_deg: float = _LARGEST_DUMMY_DEG) -> bool:
        pulse = pulses[place]
        return excited.is_excited_alike(pulse) and abs(flip_deg(pulse, excited)) < largest_deg

    if spoiler.any():
        strongest_deg = max(abs(flip_deg(own, excited)) for own in pulses if own.readout)
        usual_deg = min(strongest_deg + 1, _LARGEST_DUMMY_DEG)
        for place, is_spoiled in enumerate([*is_spaced, True]):
            ends_preparation = place > 0 and are_equal(areas[place - 1], 0)
            if in_train[place] or not is_spoiled or ends_preparation:
                continue
            # A pulse that is stronger than any frame's belongs to a preparation beside it.
            beside = range(max(place - 1, 0), min(place + 2, len(pulses)))
            in_train[place] = is_alike(place, usual_deg) or all(map(is_alike, beside))
    else:  # the pulses that lead up to the frames, and those that tip the magnetisation back
        for place in reversed(range(len(areas))):
            if not in_train[place] and in_train[place + 1] and is_spaced[place]:
                in_train[place] = is_alike(place)
        for place in range(1, len(pulses)):
            if not in_train[place] and in_train[place - 1] and is_spaced[place - 1]:
                in_train[place] = is_alike(place)
    return [place for place, is_in in enumerate(in_train) if is_in]
