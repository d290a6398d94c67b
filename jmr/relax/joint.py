"""SPIJN: sparsity-promoting iterative joint NNLS, which finds few atoms that serve all voxels."""

import numpy as np
from jaxtyping import ArrayLike, Float, Int
from scipy.sparse import csr_array

from jmr.numerics import Progress, Solution, Status
from jmr.numerics.solution import silent
from jmr.relax.decomposition import Decomposition, Problem, used_columns

_WEIGHT_FLOOR = 1e-4
_TOLERANCE = 1e-4
_MOST_PASSES = 20

_SAMPLE = 2048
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
    if sparsity is None:
        return _spijn_with_chosen_sparsity(problem, noise, denoised, seed, progress)
    start, _ = problem.solve(progress=progress)
    fit = reweight(problem, start, sparsity, progress=progress)
    return problem.decomposition(fit.value, fit.status, fit.history, sparsity)


def reweight(
    problem: Problem,
    weights: csr_array,
    sparsity: float,
    *,
    tolerance: float = _TOLERANCE,
    most_passes: int = _MOST_PASSES,
    progress: Progress = silent,
) -> Solution[csr_array]:
    """SPIJN's passes, from given weights. Atoms that no voxel uses are pruned."""
    strength = sparsity * np.log10(max(len(problem.signals), 2))
    changes: list[float] = []
    while len(changes) < most_passes and len(atoms := used_columns(weights)):
        usage = np.sqrt(np.bincount(weights.indices, weights.data**2)[atoms])
        renewed, _ = problem.solve(atoms, strength / np.sqrt(usage + _WEIGHT_FLOOR))
        changes.append(
            float(np.linalg.norm(csr_array(renewed - weights).data) / np.linalg.norm(usage))
        )
        weights = renewed
        progress("SPIJN", len(changes), most_passes)
        if changes[-1] < tolerance:
            break
    settled = not changes or changes[-1] < tolerance
    status = Status.CONVERGED if settled else Status.ITERATION_LIMIT
    return Solution(value=weights, status=status, history=tuple(changes))


def _spijn_with_chosen_sparsity(
    problem: Problem, noise: ArrayLike | None, denoised: bool, seed: int, progress: Progress
) -> Decomposition:
    random = np.random.default_rng(seed)
    voxels = len(problem.signals)

    def sample_of(candidates: np.ndarray) -> np.ndarray:
        return np.sort(random.permutation(candidates)[:_SAMPLE])

    sample = sample_of(np.arange(voxels))
    deviation = _estimate_noise(problem.part(sample)) if noise is None else np.asarray(noise)
    # Even exact signals fall between the atoms of a grid.
    relative_noise = np.maximum(deviation / np.maximum(problem.signal_norms, 1e-30), 1e-5)
    basis, sparsity = _smallest_basis(
        problem.part(sample), relative_noise[sample], denoised, progress
    )
    atoms = basis.value
    weights, residual = problem.solve(atoms, progress=progress)

    # A sample can miss a rare tissue, and the penalty can starve one. Its voxels fit badly.
    worst = np.argsort(residual / relative_noise)[-_SAMPLE:]
    _, free_residual = problem.part(worst).solve()
    excess = (residual[worst] ** 2 - free_residual**2) / relative_noise[worst] ** 2
    if len(misfits := worst[excess > _MISFIT]) >= _FEWEST_MISFITS:
        atoms = _extend_basis(problem.part(misfits), atoms, relative_noise[misfits])
        weights, _ = problem.solve(atoms, progress=progress)
    return problem.decomposition(weights, basis.status, basis.history, sparsity)


def _estimate_noise(problem: Problem) -> float:
    weights, residual = problem.solve()
    freedom = np.maximum(problem.signals.shape[1] - np.diff(weights.indptr), 1)
    return float(np.median(residual * problem.signal_norms / np.sqrt(freedom)))


def _smallest_basis(
    problem: Problem, noise: Float[np.ndarray, " voxel"], denoised: bool, progress: Progress
) -> tuple[Solution[Int[np.ndarray, " used"]], float]:
    """The last atoms on a path of rising λ whose estimated risk is near the least, and that λ."""

    def risk(weights: csr_array, residual: np.ndarray) -> np.ndarray:
        # Stein's unbiased estimate: each weight in use fits one variance of noise.
        return (residual / noise) ** 2 + (0 if denoised else 2) * np.diff(weights.indptr)

    weights, residual = problem.solve()
    free_risk = risk(weights, residual)
    chosen = Solution(value=used_columns(weights), status=Status.CONVERGED, history=()), 0.0
    history, least, steps = (), 0.0, 14
    for step in range(steps):
        progress("Choosing the components", step, steps)
        sparsity = 0.25 * float(np.median(noise)) * _SPARSITY_GROWTH**step
        fit = reweight(problem, weights, sparsity, tolerance=1e-2)
        weights, atoms, history = fit.value, used_columns(fit.value), history + fit.history
        # Clipping leaves the few voxels that fit very badly to `_extend_basis`.
        cost = float(np.minimum(risk(*problem.solve(atoms)) - free_risk, _MISFIT).mean())
        if step and cost > least + _RISK_ALLOWANCE:
            if cost > least + 10 * _RISK_ALLOWANCE:
                break
            continue
        least = min(least, cost) if step else cost
        chosen = Solution(value=atoms, status=fit.status, history=history), sparsity
    return chosen


def _extend_basis(
    misfits: Problem, atoms: Int[np.ndarray, " used"], noise: Float[np.ndarray, " voxel"]
) -> Int[np.ndarray, " more"]:
    """Add the atoms that these voxels need most, until few of them still fit badly."""
    free_weights, free_residual = misfits.solve()
    for _ in range(4):
        _, residual = misfits.solve(atoms)
        failing = np.flatnonzero(residual**2 - free_residual**2 > _MISFIT * noise**2)
        usage = free_weights[failing].sum(axis=0)
        usage[atoms] = 0
        if len(failing) < _FEWEST_MISFITS or not usage.any():
            break
        trials = [np.union1d(atoms, atom) for atom in np.argsort(usage)[-12:]]
        part = misfits.part(failing[:256])
        atoms = min(trials, key=lambda trial: (part.solve(trial)[1] / noise[failing[:256]]).sum())
    return atoms
