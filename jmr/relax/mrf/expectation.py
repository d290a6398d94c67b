"""How the frames of a fingerprinting series predict each other."""

import numpy as np
from jaxtyping import Bool

from jmr.relax.mrf.dictionary import Dictionary
from jmr.relax.mrf.simulation import Model, dictionary_for, require_frames
from jmr.scan.screening.expectation import Expectation, Family
from jmr.settings.relax import MrfSettings

_TOLERANCE = 0.02
_EXAMPLES = 96


def dictionary_of_series(
    series: np.ndarray,
    mask: Bool[np.ndarray, "x y z"],
    model: Model,
    settings: MrfSettings,
    b1: np.ndarray | None,
) -> Dictionary:
    """The one that `fit_mrf` would simulate, which it then takes as its model."""
    require_frames(model, series.shape[3], f"The series has {series.shape[3]} time points")
    places = np.argwhere(mask)
    examples = series[tuple(places[:: len(places) // _EXAMPLES + 1].T)]
    examples = np.nan_to_num(examples, posinf=0, neginf=0)
    return dictionary_for(examples, model, settings, None if b1 is None else b1[mask].astype(float))


def fingerprint_expectation(dictionary: Dictionary, *, magnitudes: bool) -> Expectation:
    """Each voxel is a sum of atoms, or the magnitude of one. Aliasing differs in every frame."""
    atoms = dictionary.atoms.reshape(-1, dictionary.atoms.shape[-1])
    examples = atoms[np.linspace(0, len(atoms) - 1, min(_EXAMPLES, len(atoms))).astype(int)]
    examples = examples if dictionary.basis is None else examples @ dictionary.basis
    family = Family.like(np.arange(dictionary.frames), np.abs(examples) if magnitudes else examples)
    return Expectation(families=[family], tolerance=_TOLERANCE, is_still=False)
