"""A train's pulses in the order in which they are played: those of the frames, and the dummies."""

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jmr.errors import InputError
from jmr.numerics.compute.tracing import array_module
from jmr.relax.signals.train import FingerprintTrain


def pulse_count(train: FingerprintTrain) -> int:
    dummies = train.dummy_pulses
    return np.size(train.flip_deg) + (0 if dummies is None else len(dummies.places))


def frame_places(train: FingerprintTrain) -> Int[np.ndarray, " frame"]:
    dummy_places = () if train.dummy_pulses is None else train.dummy_pulses.places
    return np.delete(np.arange(pulse_count(train)), list(dummy_places))


def of_all_pulses(train: FingerprintTrain, field: str) -> Float[ArrayLike, " played"]:
    """A field's value for each pulse, with the dummy pulses in their places."""
    parts = [(getattr(train, field), frame_places(train))]
    if train.dummy_pulses is not None:
        parts.append((getattr(train.dummy_pulses, field), np.array(train.dummy_pulses.places)))
    xp = array_module(parts)
    for values, places in parts:
        if np.size(values) not in (1, len(places)):
            raise InputError(f"{field} has {np.size(values)} values for {len(places)} pulses.")
    joined = xp.concatenate([xp.broadcast_to(values, len(places)) for values, places in parts])
    return joined[np.argsort(np.concatenate([places for _, places in parts]))].astype(float)
