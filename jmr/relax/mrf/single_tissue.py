"""The one tissue that is most like each voxel, under a given or a smooth B1."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from jmr.errors import warn
from jmr.numerics.operators.smoothing import smooth_weighted
from jmr.relax.decomposition.matching import match_atoms
from jmr.relax.mrf.continuum import Continuum
from jmr.relax.mrf.dictionary import Dictionary
from jmr.relax.mrf.refinement import Tissue, refined
from jmr.scan.voxels import unmask

_OUTLIER = 3.0  # times the median deviation from the smooth B1: such a voxel counts half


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
    continuum: Continuum | None,
    b1: Float[np.ndarray, " voxel"] | None,
) -> tuple[Tissue, Int[np.ndarray, " voxel"]]:
    """Off the grid, if there is a continuum. The index is that of the atom that it started from."""
    level, best = best_atoms(features, dictionary, b1)
    atoms = dictionary.atoms[level, best].astype(float)
    tissue = Tissue(dictionary.t1_ms[best], dictionary.t2_ms[best], dictionary.b1[level], atoms)
    if continuum is not None:
        tissue = refined(features, tissue, continuum, tissue.b1 if len(dictionary.b1) == 1 else b1)
    return tissue, best


def smooth_b1(
    features: Inexact[np.ndarray, "voxel feature"],
    tissue: Tissue,
    mask: Bool[np.ndarray, "x y z"],
    width_voxels: Float[np.ndarray, " 3"],
) -> Float[np.ndarray, " voxel"]:
    """A voxel counts by how well one tissue explains it: a mixture can pass for another B1."""
    errors = features - tissue.factor(features)[:, None] * tissue.atom
    misfit = np.square(np.linalg.norm(errors, axis=1) / np.linalg.norm(features, axis=1))
    trust = 1 / (misfit + np.median(misfit) + 1e-12)

    def smoothed(weights: np.ndarray) -> np.ndarray:
        volumes = unmask(tissue.b1, mask), unmask(weights / weights.max(), mask)
        return smooth_weighted(*volumes, width_voxels)[mask].astype(float)

    deviations = np.abs(tissue.b1 - smoothed(trust))
    return smoothed(trust / (1 + np.square(deviations / (_OUTLIER * np.median(deviations) + 1e-6))))


def with_polarity(
    signals: Inexact[np.ndarray, "voxel time"],
    dictionary: Dictionary,
    b1: Float[np.ndarray, " voxel"] | None,
) -> Inexact[np.ndarray, "voxel time"]:
    """Give magnitudes the phase of the atom that they resemble; magnitudes do not add."""
    if np.imag(signals).any() or np.real(signals).min() < 0:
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
