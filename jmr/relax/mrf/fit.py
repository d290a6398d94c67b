"""T1, T2 and tissue components from a fingerprinting series."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jmr.errors import warn
from jmr.numerics import Progress, Status
from jmr.numerics.compute.batching import meanwhile
from jmr.numerics.solution import silent
from jmr.relax.decomposition.components import MOST_COMPONENTS, list_components
from jmr.relax.decomposition.methods import decompose
from jmr.relax.decomposition.problem import Decomposition
from jmr.relax.mrf.checks import b1_check, b1_estimate_check, basis_check, residual_check
from jmr.relax.mrf.continuum import Continuum, continuum_of
from jmr.relax.mrf.dictionary import Dictionary
from jmr.relax.mrf.refinement import Tissue, atoms_at, refined
from jmr.relax.mrf.single_tissue import as_real, best_tissue, nearest_level
from jmr.relax.mrf.subspace import in_one_space
from jmr.relax.mrf.tissues import Voxels, amounts_of, shared_times, warn_of_limits
from jmr.relax.mrf.transmit import estimate_b1
from jmr.relax.signals.fingerprinting import FingerprintTrain
from jmr.scan.checks import CheckedFit, announced
from jmr.scan.voxels import unmask, usable_voxels
from jmr.settings.relax import JOINT_METHODS, MrfSettings

_POOL_BORDERS_T2_MS = (30.0, 200.0)


@dataclass(frozen=True, kw_only=True)
class MrfFit(CheckedFit):
    """Maps, zero outside `mask`. T1, T2, M0 and B1 are those of the best single tissue."""

    mask: Bool[np.ndarray, "x y z"]
    t1_ms: Float[np.ndarray, "x y z"]
    t2_ms: Float[np.ndarray, "x y z"]
    m0: Float[np.ndarray, "x y z"]
    b1: Float[np.ndarray, "x y z"]
    components: Float[np.ndarray, "x y z component"]
    """Each component's magnetisation, in the scan's units."""
    component_t1_ms: Float[np.ndarray, " component"]
    component_t2_ms: Float[np.ndarray, " component"]
    residual: Float[np.ndarray, "x y z"]
    """‖measured − fitted‖ / ‖measured‖."""
    dictionary: Dictionary
    sparsity: float | None
    subspace_rank: int | None = None
    """The number of coefficients that were fitted, if not whole signals."""
    is_refined: bool = False
    """Whether the times lie off the dictionary's grid."""


def fit_mrf(
    series: np.ndarray,
    model: FingerprintTrain | Dictionary,
    settings: MrfSettings | None = None,
    *,
    mask: np.ndarray | None = None,
    b1: np.ndarray | None = None,
    basis: np.ndarray | None = None,
    voxel_size_mm: tuple[float, ...] | np.ndarray | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> MrfFit:
    """Find the tissue that is most like each voxel, and split the voxel into several.

    `series` is (x, y, z, time), real or complex. With a `basis` (time, rank) it holds coefficients
    instead, and a voxel's signal is `basis @ coefficients`. `b1` is a map of ratios. Without one,
    B1 is fitted too if the dictionary has several, and is smoothed if `voxel_size_mm` is given.
    """
    settings, mask = settings or MrfSettings(), usable_voxels(series, mask)
    signals = series[mask].astype(
        np.complex64 if np.iscomplexobj(series) else np.float32, copy=False
    )
    signals /= (scale := float(np.abs(signals).max()))
    given_b1 = None if b1 is None else b1[mask].astype(float)
    progress("Building the dictionary", 0, 1)
    signals, dictionary, whole, rank = in_one_space(signals, basis, model, settings, given_b1)
    assert dictionary.basis is not None
    features = signals @ dictionary.basis.conj().T
    spline = None if settings.on_grid else meanwhile(continuum_of, dictionary)
    norms = meanwhile(lambda: np.linalg.norm(signals, axis=1))

    progress("Matching", 0, 1)
    known_b1, b1_checks = given_b1, ()
    is_b1_open = b1 is None and len(dictionary.b1) > 1
    if is_b1_open and settings.b1_smoothing_mm and voxel_size_mm is not None:
        width_voxels = settings.b1_smoothing_mm / np.asarray(voxel_size_mm, float)
        rough, _ = best_tissue(features, dictionary, np.ones(len(features)))
        real = as_real(features, rough, dictionary)
        known_b1, local_b1 = estimate_b1(real, dictionary, mask, width_voxels)
        b1_checks = (b1_estimate_check(known_b1, local_b1, dictionary.b1),)
    tissue, best = best_tissue(features, dictionary, known_b1)
    continuum = None if spline is None else spline.result()
    if continuum is not None:
        fixed_b1 = tissue.b1 if len(dictionary.b1) == 1 else known_b1
        tissue = refined(features, tissue, continuum, fixed_b1)
    elif not settings.on_grid:
        warn("The dictionary is too coarse or too irregular to refine. Times stay on its grid.")
    if given_b1 is not None:
        b1_checks = (b1_check(given_b1, tissue.b1),)
    m0, real = np.abs(tissue.factor(features)), as_real(features, tissue, dictionary)
    level = nearest_level(tissue.b1, dictionary)
    voxels = Voxels(real, level, mask)
    parts = _components(voxels, m0, tissue, dictionary, continuum, settings, seed, progress)

    energy = norms.result().astype(float) ** 2 + 1e-300
    inside = np.linalg.norm(real, axis=1).astype(float) ** 2 + 1e-300
    residual = np.sqrt(np.maximum(energy - inside + parts.misfit**2, 0) / energy)
    checks = [residual_check(parts.misfit / np.sqrt(inside), residual), *b1_checks]
    if rank is not None:
        kept = np.linalg.norm(dictionary.atoms, axis=-1) / np.linalg.norm(whole.atoms, axis=-1)
        checks.append(basis_check(kept[level, best]))
    course = parts.course
    return MrfFit(
        checks=announced(*checks, *(() if course is None else course.checks)),
        mask=mask,
        t1_ms=unmask(tissue.t1_ms, mask),
        t2_ms=unmask(tissue.t2_ms, mask),
        m0=unmask(scale * m0, mask),
        b1=unmask(tissue.b1, mask),
        components=unmask(scale * parts.amounts, mask),
        component_t1_ms=parts.times_ms[:, 0],
        component_t2_ms=parts.times_ms[:, 1],
        residual=unmask(residual, mask),
        dictionary=whole,
        sparsity=None if course is None else course.sparsity,
        subspace_rank=rank,
        is_refined=continuum is not None,
        status=Status.CONVERGED if course is None else course.status,
        history=() if course is None else course.history,
    )


class _Components(NamedTuple):
    amounts: Float[np.ndarray, "voxel component"]
    times_ms: Float[np.ndarray, "component 2"]
    misfit: Float[np.ndarray, " voxel"]
    course: Decomposition | None


def _components(
    voxels: Voxels,
    m0: Float[np.ndarray, " voxel"],
    tissue: Tissue,
    dictionary: Dictionary,
    continuum: Continuum | None,
    settings: MrfSettings,
    seed: int,
    progress: Progress,
) -> _Components:
    real, level = voxels.signals, voxels.level
    grid_ms = np.stack([dictionary.t1_ms, dictionary.t2_ms], axis=1)
    if settings.method == "match":
        misfit = np.linalg.norm(real - m0[:, None] * tissue.atom, axis=1)
        return _Components(np.zeros((len(real), 0), np.float32), grid_ms[:0], misfit, None)
    if continuum is not None and len(dictionary.b1) > 1:
        # Voxels share the atoms of a level. What their own B1 adds would pass for another tissue.
        at_level = atoms_at(continuum, tissue._replace(b1=dictionary.b1[level]))
        real = real + m0[:, None] * (at_level - tissue.atom)
    atoms = np.asarray(dictionary.atoms, np.float64)
    fit = decompose(
        real, atoms, settings, group=level, parameters=grid_ms, seed=seed, progress=progress
    )
    pools = np.searchsorted(_POOL_BORDERS_T2_MS, dictionary.t2_ms)
    amounts, times_ms = list_components(fit.sparse_weights, grid_ms, pools)
    are_shared = settings.method in JOINT_METHODS and 0 < len(fit.used_atoms) <= MOST_COMPONENTS
    if continuum is None or not are_shared:
        return _Components(amounts, times_ms, fit.residual_norm, fit)
    voxels = voxels._replace(signals=real)
    times_ms = shared_times(voxels, continuum, amounts, times_ms, seed, progress)
    found = amounts_of(voxels, continuum, times_ms)
    warn_of_limits(continuum, times_ms, found.weights.sum(axis=0))
    return _Components(found.weights.toarray(), times_ms, found.residual_norm, fit)
