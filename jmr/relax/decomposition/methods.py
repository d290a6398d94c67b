"""Every way to split signals into atoms, by name."""

from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike
from scipy.sparse import csr_array

from jmr.errors import InputError
from jmr.numerics import Progress, Status
from jmr.numerics.compute import block_sizes
from jmr.numerics.compute.batching import map_threads
from jmr.numerics.solution import silent
from jmr.numerics.solvers.least_squares import group_blocks, join_rows
from jmr.relax.decomposition import pursuit, reweighted
from jmr.relax.decomposition.joint import solve_jointly
from jmr.relax.decomposition.matching import segment
from jmr.relax.decomposition.problem import Decomposition, Problem
from jmr.relax.decomposition.regularised import regularised_nnls
from jmr.settings.relax import JOINT_METHODS, DecompositionSettings

_Method = Callable[[Problem, float, DecompositionSettings], csr_array]
_SAMPLE = 1024


def _differences(order: int) -> _Method:
    def tikhonov(problem: Problem, strength: float, _: DecompositionSettings) -> csr_array:
        rows = np.diff(np.eye(problem.atom_count), order, axis=0)
        return problem.solve(penalty=strength * rows)[0]

    return tikhonov


def _pursuit(*, joint: bool = False, shrink: bool = False, exchange: bool = False) -> _Method:
    return lambda problem, _, settings: pursuit.nonnegative_pursuit(
        problem, settings.max_components, joint=joint, shrink=shrink, exchange=exchange
    )


_METHODS: dict[str, _Method] = {
    "nnls": lambda p, _, s: p.solve()[0],
    "nnls-l1": lambda p, strength, _: p.solve(penalty=np.full((1, p.atom_count), strength))[0],
    "tikhonov": lambda p, strength, s: regularised_nnls(p, "chi2", s.chi2_factor, strength),
    "tikhonov-slope": _differences(1),
    "tikhonov-curvature": _differences(2),
    "regnnls": lambda p, _, s: regularised_nnls(p, s.ridge_choice, s.chi2_factor, s.sparsity),
    "reweighted-nnls": lambda p, strength, _: reweighted.reweighted_nnls(p, strength, False),
    "reweighted-nnls-2": lambda p, strength, _: reweighted.reweighted_nnls(p, strength, True),
    "reweighted-l1": lambda p, strength, _: reweighted.reweighted_l1(p, strength, False),
    "reweighted-l1-2": lambda p, strength, _: reweighted.reweighted_l1(p, strength, True),
    "reweighted-ls": lambda p, strength, _: reweighted.reweighted_least_squares(p, strength),
    "bayesian": lambda p, strength, s: reweighted.bayesian(p, strength, s.max_components),
    "omp": lambda p, _, s: pursuit.orthogonal_pursuit(p, s.max_components),
    "nnomp": _pursuit(),
    "snnomp": _pursuit(shrink=True),
    "rnnomp": _pursuit(shrink=True, exchange=True),
    "jnnomp": _pursuit(joint=True),
    "jrnnomp": _pursuit(joint=True, exchange=True),
}
_WITHOUT_STRENGTH = ("nnls", "regnnls", "omp", "nnomp", "snnomp", "rnnomp", *JOINT_METHODS)


def decompose(
    signals: ArrayLike,
    dictionary: ArrayLike,
    settings: DecompositionSettings | None = None,
    *,
    group: ArrayLike | None = None,
    parameters: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    denoised: bool = False,
    seed: int = 0,
    progress: Progress = silent,
) -> Decomposition:
    """Write each signal as a sum of few atoms, by the method that `settings` names.

    `signals` is (voxel, time). `dictionary` is (atom, time), or (group, atom, time) if `group`
    gives each voxel its own. `parameters` (atom, parameter) says which atoms are neighbours, for
    searching around; by default those with adjacent indices are. See `spijn` for the rest.
    """
    settings, problem = settings or DecompositionSettings(), Problem.of(signals, dictionary, group)
    name = "spijn" if settings.method == "pooled" and denoised else settings.method
    if name not in (*_METHODS, *JOINT_METHODS):
        raise InputError(f"The method {name} belongs to `fit_myelin` or `fit_mrf`.")
    strength = settings.sparsity
    if strength is None and name not in _WITHOUT_STRENGTH:
        sample = problem.part(
            np.random.default_rng(seed).permutation(len(problem.signals))[:_SAMPLE]
        )
        deviation = sample.estimate_noise() if noise is None else np.median(np.asarray(noise))
        strength = max(float(deviation / np.median(sample.signal_norms)), 1e-5)

    def jointly(voxels: np.ndarray | slice) -> tuple[csr_array, dict]:
        part = problem.part(voxels)
        if name in _METHODS:
            return _METHODS[name](part, 0.0, settings), {}
        own_noise = None if noise is None else np.broadcast_to(noise, len(problem.signals))[voxels]
        fit, sparsity = solve_jointly(
            part, settings.sparsity, name == "spijn-3", own_noise, denoised, seed, progress
        )
        return fit.value, {"status": fit.status, "history": fit.history, "sparsity": sparsity}

    if name not in JOINT_METHODS:
        weights = _voxel_wise(
            problem, lambda p: _METHODS[name](p, strength or 0.0, settings), progress
        )
        course: dict = {"sparsity": strength}
    elif settings.segments == 1:
        weights, course = jointly(slice(None))
    else:
        atoms = problem.matrices[int(np.median(problem.group))].T
        labels = segment(problem.signals, atoms, settings.segments)
        fits = [jointly(members) for members in group_blocks(labels, len(labels))]
        weights, courses = pursuit.regroup(problem, [fit[0] for fit in fits]), [f[1] for f in fits]
        unsettled = [own for own in courses if own.get("status") is Status.ITERATION_LIMIT]
        course = (unsettled or courses)[0]
    if settings.search_around:
        places = np.arange(problem.atom_count) if parameters is None else np.asarray(parameters)
        places = places.reshape(problem.atom_count, -1).astype(float)
        rounds = settings.search_around
        weights = _voxel_wise(
            problem, lambda p, w: pursuit.search_around(p, w, places, rounds), progress, weights
        )
    return problem.decomposition(weights, **course)


def _voxel_wise(
    problem: Problem, method: Callable[..., csr_array], progress: Progress, *rows: csr_array
) -> csr_array:
    """Run a method on all cores, on blocks of voxels that share their dictionary."""
    blocks = group_blocks(problem.group, block_sizes.VOXEL_WISE_FITS.rows(len(problem.group)))
    parts, done = [], 0
    results = map_threads(
        lambda at: method(problem.part(at), *(r[at] for r in rows)), blocks, large=True
    )
    for members, weights in zip(blocks, results, strict=True):
        parts.append((members, weights))
        progress("Fitting the voxels", done := done + len(members), len(problem.signals))
    return join_rows(parts, (len(problem.signals), problem.atom_count))
