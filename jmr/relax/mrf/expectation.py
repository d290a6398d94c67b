"""How the frames of a fingerprinting series predict each other."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from jmr.relax.mrf.dictionary import Dictionary
from jmr.relax.mrf.simulation import Model, dictionary_for, require_frames
from jmr.scan.checks import Check
from jmr.scan.screening.expectation import Expectation, Family
from jmr.scan.screening.prediction import second_moments, surprise
from jmr.scan.screening.screen import Screening
from jmr.settings.relax import MrfSettings

_TOLERANCE = 0.02
_EXAMPLES = 96
_FEWEST_FRAMES = 30
_MOST_FRAMES_SHIFTED = 3
_CLEAR_GAIN = 0.1
"""For each frame, in twice the log-likelihood of a voxel. A frame's noise adds one to that."""


def dictionary_of_series(
    series: np.ndarray,
    mask: Bool[np.ndarray, "x y z"],
    model: Model,
    settings: MrfSettings,
    b1: np.ndarray | None,
) -> Dictionary:
    """The one that `fit_mrf` would simulate, which it then takes as its model."""
    require_frames(model, series.shape[3], f"The series has {series.shape[3]} time points")
    known_b1 = None if b1 is None else b1[mask].astype(float)
    return dictionary_for(examples_of(series, mask), model, settings, known_b1)


def examples_of(series: np.ndarray, mask: Bool[np.ndarray, "x y z"]) -> np.ndarray:
    """Some of the mask's voxels, with zero for what is not finite."""
    places = np.argwhere(mask)
    examples = series[tuple(places[:: len(places) // _EXAMPLES + 1].T)]
    return np.nan_to_num(examples, posinf=0, neginf=0)


def fingerprint_expectation(dictionary: Dictionary, *, magnitudes: bool) -> Expectation:
    """Each voxel is a sum of atoms, or the magnitude of one. Aliasing differs in every frame."""
    atoms = dictionary.atoms.reshape(-1, dictionary.atoms.shape[-1])
    examples = atoms[np.linspace(0, len(atoms) - 1, min(_EXAMPLES, len(atoms))).astype(int)]
    examples = examples if dictionary.basis is None else examples @ dictionary.basis
    family = Family.like(np.arange(dictionary.frames), np.abs(examples) if magnitudes else examples)
    return Expectation(families=[family], tolerance=_TOLERANCE, is_still=False)


def order_checks(screening: Screening, expectation: Expectation) -> tuple[Check, ...]:
    """Whether the series follows its sequence better a few frames earlier or later."""
    (family,), edge = expectation.families, _MOST_FRAMES_SHIFTED
    if expectation.count < _FEWEST_FRAMES:
        return ()
    inner = screening.sample[:: len(screening.sample) // _EXAMPLES + 1, edge:-edge]
    moments, frames = second_moments(inner), np.arange(inner.shape[1])

    def surprise_at(shift: int) -> float:
        patterns = np.linalg.qr(family.patterns[frames + edge - shift])[0]
        return surprise(moments, replace(expectation, families=[Family(frames, patterns)]))

    surprises = {shift: surprise_at(shift) for shift in range(-edge, edge + 1)}
    best = min(surprises, key=lambda shift: surprises[shift])
    gain = (surprises[0] - surprises[best]) / len(frames)
    passed = gain <= _CLEAR_GAIN
    finding = (
        "The series fits its sequence no better when it is shifted."
        if passed
        else f"The series fits its sequence clearly better if it is {abs(best)} frames "
        f"{'late' if best > 0 else 'early'}."
    )
    advice = "Check that each row of the sequence's table is one frame, without dummy frames."
    return (Check.of("frame_order", passed, gain, finding, advice),)
