"""Few atoms that serve all voxels: SPIJN, and the choice of its λ from the data."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike, Float, Int
from scipy.sparse import csr_array

from jmr.numerics import Progress, Solution, Status
from jmr.numerics.solution import silent
from jmr.relax.decomposition.problem import Decomposition, Problem, used_columns
from jmr.relax.decomposition.spijn import MOST_PASSES, spijn_passes

_SAMPLE = (512, 2048)  # voxels: fewer for a large dictionary
_PATH_STEPS = 16
_SPARSITY_GROWTH = 1.6
_RISK_ALLOWANCE = 0.15  # noise variances per voxel that a smaller basis may cost
_MISFIT = 25.0  # noise variances by which the basis may fail a single voxel
_FEWEST_MISFITS = 3


def spijn(
    signals: ArrayLike,
    dictionary: ArrayLike,
    sparsity: float | None = None,
    *,
    group: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    denoised: bool = False,
    seed: int = 0,
    progress: Progress = silent,
) -> Decomposition:
    """Minimise ‖Dc − y‖² + (λ·log₁₀J·Σᵢ cᵢ/√wᵢ)² over c ≥ 0, in each of J voxels.

    wᵢ is the norm of atom i's weights over all voxels, and is renewed after each pass.
    `signals` is (voxel, time). `dictionary` is (atom, time), or (group, atom, time) if `group`
    gives each voxel its own.

    With a `sparsity` λ this is the thesis's algorithm. Without, λ is raised on a sample of the
    voxels until the expected error would grow, and all voxels are fitted on the atoms that remain,
    with no penalty. `noise` is the noise's deviation (estimated if absent); `denoised` says that it
    has since been removed from the signals.
    """
    problem = Problem.of(signals, dictionary, group)
    fit, sparsity = solve_jointly(problem, sparsity, False, noise, denoised, seed, progress)
    return problem.decomposition(fit.value, fit.status, fit.history, sparsity)


def solve_jointly(
    problem: Problem,
    sparsity: float | None,
    coupled: bool,
    noise: ArrayLike | None,
    denoised: bool,
    seed: int,
    progress: Progress,
) -> tuple[Solution[csr_array], float]:
    """`spijn`'s weights and λ. `coupled` selects the thesis's third reweighting scheme."""
    if sparsity is not None:
        start, _ = problem.solve(progress=progress)
        return spijn_passes(problem, start, sparsity, coupled, progress=progress), sparsity

    size = int(np.clip(2**19 // problem.atom_count, *_SAMPLE))
    sample = np.sort(np.random.default_rng(seed).permutation(len(problem.signals))[:size])
    deviation = problem.part(sample[:256]).estimate_noise() if noise is None else np.asarray(noise)
    # Even exact signals fall between the atoms of a grid.
    relative_noise = np.maximum(deviation / np.maximum(problem.signal_norms, 1e-30), 1e-5)
    basis = _smallest_basis(
        problem.part(sample), relative_noise[sample], coupled, denoised, progress
    )
    weights, residual = problem.solve(basis.atoms, progress=progress)

    # A sample can miss a rare tissue, and the penalty can starve one. Its voxels fit badly.
    tolerated = basis.misfit_limit * relative_noise**2
    worst = np.argsort(residual**2 / tolerated)[-size:]
    atoms = _extend_basis(problem.part(worst), basis.atoms, tolerated[worst])
    if len(atoms) > len(basis.atoms):
        weights, _ = problem.solve(atoms, progress=progress)
    return Solution(value=weights, status=basis.status, history=basis.history), basis.sparsity


@dataclass(frozen=True)
class _Basis:
    atoms: Int[np.ndarray, " used"]
    sparsity: float
    misfit_limit: float
    status: Status
    history: tuple[float, ...]


def _smallest_basis(
    problem: Problem,
    noise: Float[np.ndarray, " voxel"],
    coupled: bool,
    denoised: bool,
    progress: Progress,
) -> _Basis:
    """The last atoms on a path of rising λ whose estimated risk is near the least."""

    def risk(weights: csr_array, residual: np.ndarray) -> np.ndarray:
        # Stein's unbiased estimate: each weight in use fits one variance of noise.
        return (residual / noise) ** 2 + (0 if denoised else 2) * np.diff(weights.indptr)

    weights, residual = problem.solve()
    free_risk = risk(weights, residual)
    # Flow and motion leave more than noise unexplained, whatever the atoms. Detail that is smaller
    # than that is not worth an atom either.
    freedom = 0 if denoised else problem.signals.shape[1] - np.diff(weights.indptr)
    artefacts = max(float(np.minimum((residual / noise) ** 2 - freedom, 4 * _MISFIT).mean()), 0)
    allowance, limit = _RISK_ALLOWANCE + artefacts, _MISFIT * (1 + artefacts)

    chosen = _Basis(used_columns(weights), 0.0, limit, Status.CONVERGED, ())
    history, least = (), np.inf
    for step in range(_PATH_STEPS):
        progress("Choosing the components", step, _PATH_STEPS)
        sparsity = float(np.median(noise) * np.sqrt(allowance)) * _SPARSITY_GROWTH ** (step - 1)
        fit = spijn_passes(problem, weights, sparsity, coupled, 1e-2, 3 * MOST_PASSES)
        weights, atoms, history = fit.value, used_columns(fit.value), history + fit.history
        # Clipping leaves the few voxels that fit very badly to `_extend_basis`.
        cost = float(np.minimum(risk(*problem.solve(atoms)) - free_risk, limit).mean())
        least = min(least, cost)
        if cost <= least + allowance:
            chosen = _Basis(atoms, sparsity, limit, fit.status, history)
        elif cost > least + 10 * allowance:
            break
    return chosen


def _extend_basis(
    problem: Problem, atoms: Int[np.ndarray, " used"], tolerated: Float[np.ndarray, " voxel"]
) -> Int[np.ndarray, " more"]:
    """Add the atoms that badly fitted voxels need most, until few such voxels are left."""
    free_weights, free_residual = problem.solve()
    for _ in range(3):
        excess = problem.solve(atoms)[1] ** 2 - free_residual**2
        failing = np.flatnonzero(excess > tolerated)[-256:]
        usage = free_weights[failing].sum(axis=0)
        usage[atoms] = 0
        if len(failing) < _FEWEST_MISFITS or not usage.any():
            break
        trials = [np.union1d(atoms, atom) for atom in np.argsort(usage)[-12:]]
        part, scale = problem.part(failing), np.sqrt(tolerated[failing])
        atoms = min(trials, key=lambda trial: (part.solve(trial)[1] / scale).sum())
    return atoms
