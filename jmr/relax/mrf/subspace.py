"""The few time courses that all of a scan's signals are sums of."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact
from scipy import linalg

from jmr.errors import InputError
from jmr.numerics import nnls
from jmr.numerics.solvers.least_squares import unit_norm
from jmr.relax.decomposition.matching import to_real
from jmr.relax.mrf.dictionary import Dictionary
from jmr.relax.mrf.simulation import Model, dictionary_for, require_frames
from jmr.relax.mrf.single_tissue import with_polarity
from jmr.settings.relax import MrfSettings

_EXAMPLES = 256  # voxels that show the receiver's phase and the series' rank
_BASIS_STEPS = 24  # of T1 and of T2: a finer dictionary has the same leading singular vectors
_LOST_SIGNAL = 0.02  # of a typical atom: what a basis may leave out, which then aliases
_RANKS = (4, 16)  # the fewest and the most that are chosen
_FEWEST_COEFFICIENTS = 3  # M0, T1 and T2
_GAP = 10  # between the last singular value of an expanded series and those of its rounding
_ROUNDING = 1e-3  # of the largest singular value: as coarse as 12-bit integers
_GRID_ERROR = 2e-3  # of an exact signal, as a sum of the atoms around it


class Comparable(NamedTuple):
    """Signals and a compressed dictionary that have the same time points, or coefficients."""

    signals: Inexact[np.ndarray, "voxel value"]
    dictionary: Dictionary
    whole: Dictionary
    """The compressed dictionary of all frames."""
    rank: int | None
    """Of the subspace, if the signals are coefficients in one."""


def in_one_space(
    signals: Inexact[np.ndarray, "voxel value"],
    basis: Inexact[np.ndarray, "frame rank"] | None,
    model: Model,
    settings: MrfSettings,
    b1: np.ndarray | None,
) -> Comparable:
    """Atoms are projected onto the given basis, or onto the series' own subspace if it has one."""
    subspace, count = None, signals.shape[1]
    if basis is None:
        require_frames(model, count, f"The series has {count} time points")
    else:
        subspace, to_subspace = orthonormal(basis)
        if basis.shape[1] != count:
            raise InputError(f"There are {count} coefficients, but the basis has {basis.shape[1]}.")
        require_frames(model, len(basis), f"The basis has {len(basis)} time points")
        signals = signals @ to_subspace
    examples = signals[:: len(signals) // _EXAMPLES + 1]
    examples = examples if subspace is None else examples @ subspace.T
    simulated = dictionary_for(examples, model, settings, b1)
    whole = simulated.compressed(settings.rank)
    if subspace is None:
        if (subspace := _own_subspace(examples, whole)) is None:
            return Comparable(with_polarity(signals, whole, b1), whole, whole, None)
        signals = signals @ subspace.conj()
    projected = simulated.within(subspace).compressed(settings.rank)
    return Comparable(signals, projected, whole, subspace.shape[1])


def subspace_basis(
    model: Model,
    examples: Inexact[np.ndarray, "example frame"],
    settings: MrfSettings | None = None,
    rank: int | None = None,
) -> Inexact[np.ndarray, "frame rank"]:
    """The leading singular vectors of the model's signals; by default enough to hold 98 % of each.

    The measured `examples` only show how the receiver followed the pulses' phase.
    """
    frames = examples.shape[1]
    require_frames(model, frames, f"The scan has {frames} frames")
    settings = settings or MrfSettings()
    coarse = replace(settings, steps=_BASIS_STEPS, b1_step=max(settings.b1_step, 0.2))
    dictionary = dictionary_for(examples, model, coarse)
    stride = dictionary.t1_ms.size * dictionary.b1.size // _BASIS_STEPS**2 // 4 + 1
    signals = replace(dictionary, atoms=dictionary.atoms[:, ::stride]).signals.reshape(-1, frames)
    units, _ = unit_norm(signals)
    is_real = _is_real_but_for_phase(units)
    parts = np.vstack([np.real(units), np.imag(units)]) if is_real else units
    _, sizes, directions = linalg.svd(parts, full_matrices=False)
    lost = np.sqrt(np.maximum(1 - np.cumsum(sizes**2) / np.sum(sizes**2), 0))
    rank = rank or int(np.clip(1 + np.argmax(lost < _LOST_SIGNAL), *_RANKS))
    return directions[:rank].T


def _is_real_but_for_phase(units: np.ndarray) -> bool:
    return bool(np.abs(np.square(units).sum(axis=1)).mean() > 1 - _LOST_SIGNAL**2)


def orthonormal(
    basis: Inexact[np.ndarray, "frame rank"],
) -> tuple[Inexact[np.ndarray, "frame rank"], Inexact[np.ndarray, "rank rank"]]:
    """The nearest orthonormal basis, and the matrix that takes rows of coefficients to it."""
    frames, rank = basis.shape
    if not _FEWEST_COEFFICIENTS <= rank <= frames or np.linalg.matrix_rank(basis) < rank:
        raise InputError(
            f"A basis needs a row for each frame, and at least {_FEWEST_COEFFICIENTS} independent "
            f"columns. This one has the shape {basis.shape}."
        )
    subspace, stretch = linalg.polar(basis)
    return subspace, stretch.T


def _own_subspace(
    examples: Inexact[np.ndarray, "example frame"], dictionary: Dictionary
) -> Inexact[np.ndarray, "frame rank"] | None:
    """The subspace of a series that was expanded from a few coefficients, or None.

    Beyond it, such a series holds only rounding. So does a simulation of a few tissues without
    noise, but that is a sum of whole atoms. The `dictionary` is a compressed one.
    """
    _, sizes, directions = linalg.svd(examples, full_matrices=False)
    sizes = sizes[: len(sizes) // 2 + 1]
    drops = (sizes[1:] < sizes[:-1] / _GAP) & (sizes[1:] < _ROUNDING * sizes[0])
    rank = 1 + int(np.flatnonzero(drops)[-1]) if drops.any() else 0
    if rank < _FEWEST_COEFFICIENTS:
        return None
    subspace = directions[:rank].T
    beyond = np.linalg.norm(examples - examples @ subspace.conj() @ subspace.T, axis=1)
    tolerated = 2 * beyond + _GRID_ERROR * np.linalg.norm(examples, axis=1)
    is_whole = np.median(_misfit_of_sums(examples, dictionary) / tolerated) < 1
    return None if is_whole else subspace


def _misfit_of_sums(signals: np.ndarray, dictionary: Dictionary) -> np.ndarray:
    """What the best sum of atoms, of any B1, leaves of each signal within the dictionary's span."""
    assert dictionary.basis is not None
    atoms = dictionary.atoms.reshape(-1, dictionary.atoms.shape[-1]).astype(float)
    features = signals @ dictionary.basis.conj().T
    real = to_real(features, np.ones_like(atoms[:1]))
    matrix = unit_norm(atoms)[0].T
    return np.minimum(*(nnls(matrix, sign * real).residual_norm for sign in (1, -1)))
