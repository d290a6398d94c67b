"""Greedy methods: grow a set of atoms, for each voxel or for all together, and move it about."""

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from jmr.relax.decomposition.problem import Problem, used_columns

_NEGLIGIBLE_GAIN = 1e-10
_MOST_EXCHANGES = 20
_FORBIDDEN = 1e6  # a cost that no atom of unit norm can earn back
_REACH_STEPS = 3


def orthogonal_pursuit(problem: Problem, components: int) -> csr_array:
    """OMP: add the atom most like the residual, and refit with no sign constraint."""
    matrix, voxels = problem.matrices[problem.group[0]], np.arange(len(problem.signals))[:, None]
    support, weights = voxels[:, :0], np.zeros((len(voxels), problem.atom_count))
    for _ in range(min(components, problem.atom_count)):
        gains = np.abs((problem.signals - weights @ matrix.T) @ matrix)
        gains[voxels, support] = -1
        support = np.hstack([support, gains.argmax(axis=1, keepdims=True)])
        fitted = np.linalg.pinv(matrix.T[support].mT) @ problem.signals[..., None]
        weights[voxels, support] = fitted[..., 0]
    return csr_array(weights)


def nonnegative_pursuit(
    problem: Problem, components: int, *, joint: bool, shrink: bool, exchange: bool
) -> csr_array:
    """Add the atom most like the residual and refit by NNLS, until there are `components`.

    `joint` shares one set among all voxels. `shrink` drops atoms whose weight became zero.
    `exchange` then goes on adding one atom and dropping the weakest, and keeps the best set seen.
    """
    support = np.zeros((1 if joint else len(problem.signals), problem.atom_count), bool)
    rows, weights = np.arange(len(support)), csr_array((len(problem.signals), problem.atom_count))

    def grown(growing: Bool[np.ndarray, " row"]) -> np.ndarray:
        gains = np.zeros(support.shape)
        for members, matrix, residuals in problem.residual_blocks(weights):
            positive = np.maximum(residuals @ matrix, 0)
            gains[0 if joint else members] += positive.sum(axis=0) if joint else positive
        gains[support] = 0
        larger = support.copy()
        larger[rows, gains.argmax(axis=1)] |= growing & (gains.max(axis=1) > _NEGLIGIBLE_GAIN)
        return larger

    def usage(weights: csr_array) -> np.ndarray:
        return weights.sum(axis=0)[None] if joint else weights.toarray()

    for _ in range(10 * components):
        larger = grown(support.sum(axis=1) < components)
        if (larger == support).all():
            break
        weights = _solve_on(problem, larger)
        support = usage(weights) > 0 if shrink else larger
    if not exchange:
        return weights

    def misfit(weights: csr_array) -> np.ndarray:
        squares = problem.residual_norm(weights) ** 2
        return squares.sum(keepdims=True) if joint else squares

    best, least = support.copy(), misfit(weights)
    for _ in range(_MOST_EXCHANGES):
        trial = grown(np.ones(len(support), bool))
        widened = _solve_on(problem, trial)
        weakest = np.where(trial, usage(widened), np.inf).argmin(axis=1)
        trial[rows, weakest] &= trial.sum(axis=1) <= components
        if (trial == support).all():
            break
        support, weights = trial, _solve_on(problem, trial)
        better = (reached := misfit(weights)) < least
        best[better], least[better] = support[better], reached[better]
        if joint:  # Algorithm 7 picks the next atom before it refits
            weights = csr_array(widened.multiply(support))
    return _solve_on(problem, best)


def _solve_on(problem: Problem, support: Bool[np.ndarray, "row atom"]) -> csr_array:
    atoms = np.flatnonzero(support.any(axis=0))
    costs = None if len(support) == 1 else np.where(support[:, atoms], 0, _FORBIDDEN)
    return problem.solve(atoms, costs=costs)[0]


def search_around(
    problem: Problem, weights: csr_array, parameters: Float[np.ndarray, "atom _"], rounds: int
) -> csr_array:
    """Let each voxel swap its atoms for neighbours, up to three grid steps away per round.

    Each atom is matched to its own signal plus an equal share of the residual. A voxel keeps the
    swap only if it then fits better.
    """
    steps = np.stack([np.unique(values, return_inverse=True)[1] for values in parameters.T], axis=1)
    most = (2 * _REACH_STEPS + 1) ** steps.shape[1]
    distance, near = scipy.spatial.KDTree(steps).query(
        steps, most, p=np.inf, distance_upper_bound=_REACH_STEPS + 0.5
    )
    near = np.where(np.isfinite(distance), near, np.arange(len(steps))[:, None])
    matrix = problem.matrices[problem.group[0]]
    for _ in range(rounds):
        counts = np.diff(weights.indptr)
        voxel, atom = np.repeat(np.arange(len(counts)), counts), weights.indices
        residuals = problem.signals - weights @ matrix.T
        wanted = weights.data[:, None] * matrix.T[atom] + residuals[voxel] / counts[voxel, None]
        likeness = np.stack([(wanted * matrix.T[column]).sum(axis=1) for column in near[atom].T])
        support = np.zeros(weights.shape, bool)
        support[voxel, near[atom, likeness.argmax(axis=0)]] = True
        moved = _solve_on(problem, support)
        better = problem.residual_norm(moved) < np.linalg.norm(residuals, axis=1) * (1 - 1e-9)
        if not better.any():
            break
        weights = csr_array(np.where(better[:, None], moved.toarray(), weights.toarray()))
    return weights


def regroup(problem: Problem, bases: list[csr_array]) -> csr_array:
    """Fit every voxel on all the atoms that any segment found, so that no border remains."""
    atoms: Int[np.ndarray, " used"] = np.unique(np.concatenate([used_columns(b) for b in bases]))
    return problem.solve(atoms)[0]
