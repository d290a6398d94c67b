"""T1, T2 and tissue components from a fingerprinting series."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from jmr.errors import InputError, warn
from jmr.numerics import Progress, Status
from jmr.numerics.solution import silent
from jmr.relax.decomposition.components import list_components
from jmr.relax.decomposition.matching import match_atoms, to_real
from jmr.relax.decomposition.methods import decompose
from jmr.relax.mrf.dictionary import Dictionary, fingerprint_dictionary
from jmr.relax.signals.fingerprinting import FingerprintTrain
from jmr.scan.checks import Check, CheckedFit, announced
from jmr.scan.voxels import unmask, usable_voxels
from jmr.settings.relax import MrfSettings

_POOL_BORDERS_T2_MS = (30.0, 200.0)
_POOR_FIT = 0.3  # of the signal, beyond what noise explains
_MOSTLY_UNEXPLAINED = 0.8  # with the noise and the aliasing, which alone leave less


@dataclass(frozen=True, kw_only=True)
class MrfFit(CheckedFit):
    """Maps, zero outside `mask`. T1, T2, M0 and B1 are those of the best single atom."""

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


def fit_mrf(
    series: np.ndarray,
    model: FingerprintTrain | Dictionary,
    settings: MrfSettings | None = None,
    *,
    mask: np.ndarray | None = None,
    b1: np.ndarray | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> MrfFit:
    """Match each voxel to one atom, and split it into several.

    `series` is (x, y, z, time), real or complex. `b1` is a map of ratios; without one, B1 is
    matched too if the dictionary has several.
    """
    settings, mask = settings or MrfSettings(), usable_voxels(series, mask)
    signals = series[mask].astype(
        np.complex64 if np.iscomplexobj(series) else np.float32, copy=False
    )
    signals /= (scale := float(np.abs(signals).max()))
    voxel_b1 = None if b1 is None else b1[mask]
    progress("Building the dictionary", 0, 1)
    dictionary = _dictionary_for(signals, model, settings, voxel_b1)
    assert dictionary.basis is not None
    atoms = np.asarray(dictionary.atoms, np.float64)

    progress("Matching", 0, 1)
    group = None if voxel_b1 is None else np.abs(voxel_b1[:, None] - dictionary.b1).argmin(axis=1)
    signals = _with_polarity(signals, dictionary, group)
    features = signals @ dictionary.basis.conj().T
    group, best, factor = _match(features, atoms, group)
    if np.iscomplexobj(dictionary.basis):
        real = np.real(features * np.exp(-1j * np.angle(factor))[:, None])
    else:
        real = to_real(features, atoms[group, best])

    times_ms = np.stack([dictionary.t1_ms, dictionary.t2_ms], axis=1)
    fit, m0 = None, np.abs(factor)
    if settings.method == "match":
        misfit = np.linalg.norm(real - m0[:, None] * atoms[group, best], axis=1)
        components, component_ms = np.zeros((len(real), 0), np.float32), times_ms[:0]
    else:
        fit = decompose(
            real, atoms, settings, group=group, parameters=times_ms, seed=seed, progress=progress
        )
        pools = np.searchsorted(_POOL_BORDERS_T2_MS, dictionary.t2_ms)
        components, component_ms = list_components(fit.sparse_weights, times_ms, pools)
        misfit = fit.residual_norm
    energy = np.linalg.norm(signals, axis=1).astype(float) ** 2 + 1e-300
    inside = np.linalg.norm(real, axis=1).astype(float) ** 2 + 1e-300
    residual = np.sqrt(np.maximum(energy - inside + misfit**2, 0) / energy)
    checks = [_residual_check(misfit / np.sqrt(inside), residual)]
    if voxel_b1 is not None:
        checks.append(_b1_check(voxel_b1, dictionary.b1[group]))
    return MrfFit(
        checks=announced(*checks, *(() if fit is None else fit.checks)),
        mask=mask,
        t1_ms=unmask(dictionary.t1_ms[best], mask),
        t2_ms=unmask(dictionary.t2_ms[best], mask),
        m0=unmask(scale * m0, mask),
        b1=unmask(dictionary.b1[group], mask),
        components=unmask(scale * components, mask),
        component_t1_ms=component_ms[:, 0],
        component_t2_ms=component_ms[:, 1],
        residual=unmask(residual, mask),
        dictionary=dictionary,
        sparsity=None if fit is None else fit.sparsity,
        status=Status.CONVERGED if fit is None else fit.status,
        history=() if fit is None else fit.history,
    )


def _dictionary_for(
    signals: np.ndarray,
    model: FingerprintTrain | Dictionary,
    settings: MrfSettings,
    b1: np.ndarray | None,
) -> Dictionary:
    if isinstance(model, Dictionary):
        what, length = "dictionary", (model.atoms if model.basis is None else model.basis).shape[-1]
    else:
        what, length = "sequence", np.size(model.flip_deg)
    if length != signals.shape[1]:
        raise InputError(
            f"The series has {signals.shape[1]} time points, but the {what} has {length}."
        )
    if isinstance(model, Dictionary):
        return model.compressed(settings.rank)

    low, high = settings.b1_range or ((1, 1) if b1 is None else np.quantile(b1, [0.001, 0.999]))
    levels = np.linspace(low, high, 1 + int(np.ceil((high - low) / settings.b1_step - 1e-6)))
    grids_ms = (
        np.geomspace(*limits, settings.steps)
        for limits in (settings.t1_range_ms, settings.t2_range_ms)
    )
    fixed = fingerprint_dictionary(model, next(grids_ms), next(grids_ms), levels)
    turns = np.exp(1j * np.deg2rad(np.asarray(model.phase_deg, float)))
    if np.allclose(turns, turns.flat[0]):
        return fixed.compressed(settings.rank)

    # A receiver may or may not follow the pulses' phase, and may turn either way. The data tell.
    following = fixed.atoms * turns.conj()
    candidates = [fixed.atoms, following]
    candidates += [atoms.conj() for atoms in candidates] * np.iscomplexobj(fixed.atoms)
    sample, stride = signals[:: len(signals) // 256 + 1], len(fixed.t1_ms) // 500 + 1

    def likeness(atoms: np.ndarray) -> float:
        some = atoms[len(levels) // 2, ::stride]
        return float(
            (np.abs(sample @ some.conj().T) / np.linalg.norm(some, axis=1)).max(axis=1).sum()
        )

    return replace(fixed, atoms=max(candidates, key=likeness)).compressed(settings.rank)


def _residual_check(inside: np.ndarray, whole: np.ndarray) -> Check:
    """From each voxel's relative residual within the dictionary's span, and over all frames."""
    typical, overall = float(np.median(inside)), float(np.median(whole))
    share = overall if overall > _MOSTLY_UNEXPLAINED else typical
    passed = typical <= _POOR_FIT and overall <= _MOSTLY_UNEXPLAINED
    return Check.of(
        "residual",
        passed,
        share,
        f"The dictionary leaves {share:.0%} of a typical signal unexplained.",
        "It fits poorly. Check the sequence and the inversion time.",
    )


def _b1_check(measured: np.ndarray, used: np.ndarray) -> Check:
    share = float(np.mean(np.abs(used - measured) > 0.05))
    return Check.of(
        "b1_range",
        share <= 0.01,
        share,
        f"In {share:.0%} of the voxels, the dictionary has no B1 within 5 % of the map's.",
        "Their T2 is biased. Use a dictionary with a wider --b1-range or a finer --b1-step.",
    )


def _match(
    features: np.ndarray, atoms: np.ndarray, group: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    """Each voxel's B1 level, atom and complex magnetisation."""
    if group is not None:
        return group, *match_atoms(features, atoms, group)
    best, factor = match_atoms(features, atoms.reshape(-1, atoms.shape[-1]))
    return *np.divmod(best, atoms.shape[1]), factor


def _with_polarity(
    signals: np.ndarray, dictionary: Dictionary, group: np.ndarray | None
) -> np.ndarray:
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
    level, best, _ = _match(np.real(signals) @ folded.basis.T, folded.atoms, group)
    return np.real(signals) * (full / np.maximum(sizes, 1e-30))[level, best]
