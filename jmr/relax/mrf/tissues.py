"""The few tissues that all voxels share, with their T1 and T2 off the dictionary's grid."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jmr.errors import warn
from jmr.numerics import Progress, SparseFit, nnls
from jmr.numerics.compute.batching import map_threads, pad_to
from jmr.relax.decomposition.components import MOST_COMPONENTS
from jmr.relax.mrf.continuum import Continuum

_SAMPLE = 512  # voxels that set the times
_RICHEST = 8  # voxels of each tissue that join them, so that a rare one is not lost
_BLUR_VOXELS = 1  # deviation of the means that set the times; the maps are not blurred
_MOST_STEPS = 40
_SETTLED = 1e-3  # relative fall of the misfit in one step
_LONGEST_STEP = 0.7  # in the logarithm of a time
_TRIED_REMOVALS = 2
_WORTH = 2.0  # a tissue must explain this many times what it would by chance
_MODEL_ERROR = 1e-3  # of a typical signal: no scan follows its simulation more closely
_FLUID_T2_MS = 500.0  # a short train hardly bounds the times of a fluid, and need not
_HARMLESS_SHARE = 0.03

LogTimes = Float[np.ndarray, "tissue 2"]


class Voxels(NamedTuple):
    """The signals in a mask, and each one's level of B1 in the continuum."""

    signals: Float[np.ndarray, "voxel feature"]
    level: Int[np.ndarray, " voxel"]
    mask: Bool[np.ndarray, "x y z"]


def shared_times(
    voxels: Voxels,
    continuum: Continuum,
    amounts: Float[np.ndarray, "voxel tissue"],
    times_ms: Float[np.ndarray, "tissue 2"],
    seed: int,
    progress: Progress,
) -> Float[np.ndarray, "kept 2"]:
    """Minimise Σ ‖amounts·atoms(T1, T2) − signal‖² over the shared times and all amounts ≥ 0.

    From the given start, tissues are removed one by one while the others can stand in for them.
    The result is in order of T2.
    """
    chosen = np.random.default_rng(seed).permutation(len(amounts))[:_SAMPLE]
    chosen = np.union1d(chosen, np.argsort(amounts, axis=0)[-_RICHEST:])
    sample = _Sample(_local_means(voxels, chosen), voxels.level[chosen], continuum)
    least_misfit = _MODEL_ERROR**2 * np.square(sample.signals).sum()
    log_times, misfit = sample.descend(np.log(times_ms))
    while (count := len(log_times)) > 1:
        progress("Refining the components", len(times_ms) - count, len(times_ms))
        fewer = _with_one_fewer(log_times, sample.solve(log_times)[0])
        ranking = np.argsort(list(map_threads(sample.misfit, fewer)), kind="stable")
        trials = map_threads(sample.descend, [fewer[at] for at in ranking[:_TRIED_REMOVALS]])
        trial, trial_misfit = min(trials, key=lambda found: found[1])
        if trial_misfit - misfit > _WORTH * sample.chance_gain(log_times) + least_misfit:
            break
        log_times, misfit = trial, trial_misfit
    return np.exp(log_times[np.argsort(log_times[:, 1])])


def amounts_of(
    voxels: Voxels, continuum: Continuum, times_ms: Float[np.ndarray, "tissue 2"]
) -> SparseFit:
    return nnls(_atoms_and_slopes(continuum, np.log(times_ms))[0].mT, voxels.signals, voxels.level)


def warn_of_limits(
    continuum: Continuum,
    times_ms: Float[np.ndarray, "tissue 2"],
    totals: Float[np.ndarray, " tissue"],
) -> None:
    """A component that presses against the ranges stands for something that the model lacks."""
    log_times = np.log(times_ms)
    nudged = [log_times + 0.01 * sign * axis for sign in (1, -1) for axis in np.eye(2)]
    is_held = np.any([np.abs(_bounded(continuum, own) - own) > 1e-3 for own in nudged], axis=(0, 2))
    share = totals[is_held & (times_ms[:, 1] < _FLUID_T2_MS)].sum() / (totals.sum() + 1e-30)
    if share > _HARMLESS_SHARE:
        warn(
            f"Components with {share:.0%} of the magnetisation lie at a limit of T1 or T2. They "
            "may be no tissues, and stand for what the model lacks, such as magnetisation transfer."
        )


def _local_means(voxels: Voxels, chosen: Int[np.ndarray, " chosen"]) -> np.ndarray:
    """Of the neighbours under the same B1. These are mixtures of the same tissues.

    Single voxels are not: an image rings at its edges, which only negative amounts would explain.
    """
    reach = 2 * _BLUR_VOXELS
    index = np.full(voxels.mask.shape, -1)
    index[voxels.mask] = np.arange(len(voxels.signals))
    offsets = np.argwhere(np.ones(3 * [2 * reach + 1]))
    places = np.argwhere(voxels.mask)[chosen, None] + offsets
    near = np.pad(index, reach, constant_values=-1)[*np.moveaxis(places, -1, 0)]
    weights = np.exp(-0.5 * np.square((offsets - reach) / _BLUR_VOXELS).sum(axis=1))
    weights = weights * (near >= 0) * (voxels.level[near] == voxels.level[chosen, None])
    return np.einsum("cn,cnf->cf", weights / weights.sum(axis=1)[:, None], voxels.signals[near])


def _with_one_fewer(log_times: LogTimes, amounts: np.ndarray) -> list[np.ndarray]:
    """Each tissue left out, and each merged with its nearest."""
    totals, starts = amounts.sum(axis=0) + 1e-30, []
    distances = np.linalg.norm(log_times[:, None] - log_times, axis=-1)
    pairs = {tuple(sorted(pair)) for pair in np.argsort(distances, axis=1)[:, :2].tolist()}
    for pair in map(list, sorted(pairs)):
        merged = np.average(log_times[pair], axis=0, weights=totals[pair])
        starts.append(np.vstack([np.delete(log_times, pair, axis=0), merged]))
    return starts + [np.delete(log_times, index, axis=0) for index in range(len(log_times))]


@dataclass(frozen=True)
class _Sample:
    signals: Float[np.ndarray, "voxel feature"]
    level: Int[np.ndarray, " voxel"]
    continuum: Continuum

    def solve(self, log_times: LogTimes) -> tuple[Float[np.ndarray, "voxel tissue"], float]:
        fit = nnls(_atoms_and_slopes(self.continuum, log_times)[0].mT, self.signals, self.level)
        return fit.weights.toarray(), float(np.square(fit.residual_norm).sum())

    def misfit(self, log_times: LogTimes) -> float:
        return self.solve(log_times)[1]

    def chance_gain(self, log_times: LogTimes) -> float:
        """What one more unknown could explain by chance: the misfit along its typical direction.

        Noise spreads over all features, but an error of the model lies along a few.
        """
        atoms = _atoms_and_slopes(self.continuum, log_times)[0][self.level]
        residuals = self.signals - (self.solve(log_times)[0][:, None] @ atoms)[:, 0]
        sizes = np.linalg.svd(residuals, compute_uv=False) ** 2
        return float(np.square(sizes).sum() / (sizes.sum() + 1e-30))

    def descend(self, log_times: LogTimes) -> tuple[LogTimes, float]:
        """Levenberg and Marquardt's steps, with the amounts solved anew at each trial."""
        (amounts, misfit), damping = self.solve(log_times), 1e-3
        pull, curvature = self._linearised(log_times, amounts)
        for _ in range(_MOST_STEPS):
            scales = np.diag(curvature) + 1e-9 * np.trace(curvature) + 1e-30
            step = np.linalg.solve(curvature + damping * np.diag(scales), pull).reshape(-1, 2)
            trial = _bounded(self.continuum, log_times + step.clip(-_LONGEST_STEP, _LONGEST_STEP))
            trial_amounts, trial_misfit = self.solve(trial)
            has_settled = abs(trial_misfit - misfit) <= _SETTLED * misfit
            damping *= 0.2 if trial_misfit < misfit else 8
            if trial_misfit < misfit:
                log_times, amounts, misfit = trial, trial_amounts, trial_misfit
                pull, curvature = self._linearised(log_times, amounts)
            if has_settled:
                break
        return log_times, misfit

    def _linearised(
        self, log_times: LogTimes, amounts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The misfit's downhill slope by the times, and its curvature (Kaufman's form)."""
        atoms, slopes = (own[self.level] for own in _atoms_and_slopes(self.continuum, log_times))
        residuals = self.signals - (amounts[:, None] @ atoms)[:, 0]
        changes = (amounts[..., None, None] * slopes).reshape(len(atoms), log_times.size, -1)
        # What the amounts in use can make up for costs nothing.
        used = atoms * (amounts > 0)[..., None]
        gram = used @ used.mT + 1e-12 * np.square(atoms).sum(axis=-1).max() * np.eye(len(log_times))
        changes -= np.linalg.solve(gram, used @ changes.mT).mT @ used
        pull = np.tensordot(changes, residuals, ((0, 2), (0, 1)))
        # A time that is pulled beyond its range stays where it is.
        nudged = log_times + 1e-3 * np.sign(pull).reshape(-1, 2)
        is_free = np.abs(_bounded(self.continuum, nudged) - nudged).ravel() < 1e-4
        changes *= is_free[:, None]
        return is_free * pull, np.tensordot(changes, changes, ((0, 2), (0, 2)))


def _bounded(continuum: Continuum, log_times: LogTimes) -> LogTimes:
    padded = pad_to(log_times, MOST_COMPONENTS).astype(np.float32)
    return np.asarray(_all_bounded(continuum, padded), float)[: len(log_times)]


def _atoms_and_slopes(
    continuum: Continuum, log_times: LogTimes
) -> tuple[Float[np.ndarray, "b1 tissue feature"], Float[np.ndarray, "b1 tissue 2 feature"]]:
    """One compiled program serves every number of tissues."""
    padded = pad_to(log_times, MOST_COMPONENTS).astype(np.float32)
    atoms, slopes = (np.asarray(own, float) for own in _at_every_level(continuum, padded))
    return atoms[:, : len(log_times)], slopes[:, : len(log_times)].mT


@jax.jit
def _all_bounded(continuum: Continuum, log_times: Array) -> Array:
    return jax.vmap(continuum.bounded)(log_times)


@jax.jit
def _at_every_level(continuum: Continuum, log_times: Array) -> tuple[Array, Array]:
    def of_tissue(own: Array, b1: Array) -> tuple[Array, Array]:
        return continuum(own, b1), jax.jacfwd(continuum)(own, b1)

    of_level = jax.vmap(of_tissue, in_axes=(0, None))
    return jax.vmap(of_level, in_axes=(None, 0))(log_times, continuum.b1)
