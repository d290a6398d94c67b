"""SPIJN as the thesis's Algorithm 8 has it: NNLS under a price that falls with an atom's use.

Each pass is, for every voxel y and with the prices p = λ·log₁₀J/√w,

    invert(lambda c: D @ c, y, penalty=non_negative() + squared_norm().of(lambda c: p @ c)).

`numerics.nnls` finds that minimum exactly and far sooner, with p as one more row of D.
"""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from jmr.numerics import Progress, Solution, Status
from jmr.numerics.solution import silent
from jmr.relax.decomposition.problem import Problem, used_columns
from jmr.relax.decomposition.reweighted import FLOOR, coupled_variances

MOST_PASSES = 20


def spijn_passes(
    problem: Problem,
    weights: csr_array,
    sparsity: float,
    coupled: bool,
    tolerance: float = 1e-4,
    most_passes: int = MOST_PASSES,
    progress: Progress = silent,
) -> Solution[csr_array]:
    """From given weights C. `coupled` selects the thesis's third reweighting scheme."""
    strength = sparsity * np.log10(max(len(problem.signals), 2))
    variances, changes = np.ones(problem.atom_count), []
    while len(changes) < most_passes and len(atoms := used_columns(weights)):
        usage = np.sqrt(np.bincount(weights.indices, weights.data**2, problem.atom_count))  # ‖Cᵢ‖₂
        if coupled:
            # Unused atoms stay cheap if they are like used ones, and can return. None is pruned.
            atoms, variances = np.arange(len(usage)), _third_scheme(problem, usage, variances)
        else:
            usage = usage[atoms]
            variances[atoms] = usage + FLOOR
        prices = strength / np.sqrt(variances[atoms])
        renewed, _ = problem.solve(atoms, penalty=prices[None])

        change = np.linalg.norm(csr_array(renewed - weights).data) / np.linalg.norm(usage)
        changes.append(float(change))
        weights = renewed
        progress("SPIJN", len(changes), most_passes)
        if change < tolerance:
            break
    settled = not changes or changes[-1] < tolerance
    status = Status.CONVERGED if settled else Status.ITERATION_LIMIT
    return Solution(value=weights, status=status, history=tuple(changes))


def _third_scheme(
    problem: Problem, usage: Float[np.ndarray, " atom"], variances: Float[np.ndarray, " atom"]
) -> Float[np.ndarray, " atom"]:
    matrix = problem.matrices[int(np.median(problem.group))]
    gram = FLOOR * np.eye(len(matrix)) + (matrix * variances) @ matrix.T
    leverage = (matrix * np.linalg.solve(gram, matrix)).sum(axis=0)
    return coupled_variances(usage, variances, leverage)
