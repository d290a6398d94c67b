"""The one tissue that is most like each voxel."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Inexact, Int

from jmr.errors import warn
from jmr.relax.decomposition.matching import match_atoms, to_real
from jmr.relax.mrf.dictionary import Dictionary
from jmr.relax.mrf.refinement import Tissue
from jmr.scan.values import holds_magnitudes

_EXAMPLES = 1024


def nearest_level(
    b1: Float[np.ndarray, " voxel"], dictionary: Dictionary
) -> Int[np.ndarray, " voxel"]:
    return np.abs(b1[:, None] - dictionary.b1).argmin(axis=1)


def best_atoms(
    features: Inexact[np.ndarray, "voxel feature"],
    dictionary: Dictionary,
    b1: Float[np.ndarray, " voxel"] | None,
) -> tuple[Int[np.ndarray, " voxel"], Int[np.ndarray, " voxel"]]:
    """Each voxel's B1 level and atom. Without a map, B1 is matched too."""
    atoms = dictionary.atoms
    if b1 is not None:
        level = nearest_level(b1, dictionary)
        return level, match_atoms(features, atoms, level)[0]
    best, _ = match_atoms(features, atoms.reshape(-1, atoms.shape[-1]))
    return np.divmod(best, atoms.shape[1])


def best_tissue(
    features: Inexact[np.ndarray, "voxel feature"],
    dictionary: Dictionary,
    b1: Float[np.ndarray, " voxel"] | None,
) -> tuple[Tissue, Int[np.ndarray, " voxel"]]:
    """On the dictionary's grid, with the index of its atom."""
    level, best = best_atoms(features, dictionary, b1)
    atoms = dictionary.atoms[level, best].astype(float)
    tissue = Tissue(dictionary.t1_ms[best], dictionary.t2_ms[best], dictionary.b1[level], atoms)
    return tissue, best


def as_real(
    features: Inexact[np.ndarray, "voxel feature"], tissue: Tissue, dictionary: Dictionary
) -> Float[np.ndarray, "voxel feature"]:
    """Without each voxel's own phase."""
    if dictionary.basis is not None and np.iscomplexobj(dictionary.basis):
        return np.real(features * np.exp(-1j * np.angle(tissue.factor(features)))[:, None])
    return to_real(features, tissue.atom)


def with_polarity(
    signals: Inexact[np.ndarray, "voxel time"],
    dictionary: Dictionary,
    b1: Float[np.ndarray, " voxel"] | None,
) -> Inexact[np.ndarray, "voxel time"]:
    """Give magnitudes the phase of the atom that they resemble; magnitudes do not add."""
    if not holds_magnitudes(signals[:: len(signals) // _EXAMPLES + 1]):
        return signals
    full = dictionary.signals
    sizes = np.abs(full)
    if np.abs(full.sum(axis=-1)).sum() > 0.99 * sizes.sum():
        return signals
    warn(
        "The series holds magnitudes, so each voxel took its signs from its best single match. "
        "Components are more reliable from complex or signed data."
    )
    folded = replace(dictionary, atoms=sizes, basis=None).compressed(4 * dictionary.atoms.shape[-1])
    assert folded.basis is not None
    level, best = best_atoms(np.real(signals) @ folded.basis.T, folded, b1)
    return np.real(signals) * (full / np.maximum(sizes, 1e-30))[level, best]
