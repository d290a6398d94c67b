"""Voxel-wise sparsity by reweighting: each pass makes the atoms that were used cheaper."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import csr_array

from jmr.numerics.compute.precision import product
from jmr.numerics.compute.small_systems import solve_positive_definite
from jmr.relax.decomposition.problem import Problem
from jmr.relax.decomposition.ridge import leverages, weighted_gram

FLOOR = 1e-4  # keeps an unused atom's price finite
_PASSES = 8
_LEAST_SQUARES_PASSES = 40
_GAMMA_SHAPE, _GAMMA_SCALE = 1.75, 0.1
_KEPT_PER_PASS = 0.95


def reweighted_nnls(problem: Problem, strength: float, coupled: bool) -> csr_array:
    """Minimise ‖Dc − y‖² + (λ·Σ cᵢ/√wᵢ)², with wᵢ from the last pass: SPIJN on a single voxel."""
    weights, _ = problem.solve()
    variances = np.ones((len(problem.signals), problem.atom_count))
    for _ in range(_PASSES):
        last = weights.toarray()
        if coupled:
            variances = coupled_variances(last, variances, _leverages(problem, variances))
        costs = strength / np.sqrt(variances if coupled else last + FLOOR)
        weights, _ = problem.solve(costs=costs, squared=True)
    return weights


def coupled_variances(usage: np.ndarray, variances: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """The non-separable scheme: an atom like those in use stays cheap."""
    return np.maximum(usage**2 + variances - variances**2 * leverage, 1e-12)


def reweighted_l1(problem: Problem, strength: float, coupled: bool) -> csr_array:
    """Minimise ½‖Dc − y‖² + λ·Σ wᵢcᵢ over c ≥ 0, exactly rather than by a log barrier."""
    prices = np.ones((len(problem.signals), problem.atom_count))
    weights, _ = problem.solve(costs=strength * prices)
    for _ in range(_PASSES):
        last = weights.toarray()
        # The separable floor is a little under the smallest weight worth keeping.
        prices = np.sqrt(_leverages(problem, last / prices)) if coupled else 1 / (last + 0.01)
        weights, _ = problem.solve(costs=strength * prices)
    return weights


def _leverages(problem: Problem, variances: np.ndarray) -> np.ndarray:
    return problem.map_compressed(_leverage_block, variances)


@jax.jit
def _leverage_block(matrix: Array, targets: Array, outside: Array, variances: Array) -> Array:
    return leverages(matrix, weighted_gram(matrix, variances, jnp.full_like(outside, FLOOR)))


def reweighted_least_squares(problem: Problem, strength: float) -> csr_array:
    """Minimise ‖Dc − y‖² + λ²·Σ (cᵢ/(|cᵢ| + ε))², over any c, dividing by the last pass."""
    weights = problem.map_compressed(lambda *block: _ridge_passes(*block, strength**2, None))
    return csr_array(np.where(np.abs(weights) > 10 * FLOOR, weights, 0))


def bayesian(problem: Problem, strength: float, components: int) -> csr_array:
    """Gaussian weights whose variances have a gamma prior; each pass prunes the weakest 5 %."""
    counts = [problem.atom_count]
    while counts[-1] > components:
        counts.append(max(int(_KEPT_PER_PASS * counts[-1]), components))
    kept = tuple(counts[1:] + counts[-1:])
    weights = problem.map_compressed(lambda *block: _ridge_passes(*block, strength, kept))
    return csr_array(np.abs(weights))


@functools.partial(jax.jit, static_argnames="kept")
def _ridge_passes(
    matrix: Float[Array, "row atom"],
    targets: Float[Array, "row lane"],
    outside: Float[Array, " lane"],
    strength: Array,
    kept: tuple[int, ...] | None,
) -> Float[Array, "atom lane"]:
    """With `kept`, the atoms that survive each pass, these are the Bayesian method's passes."""
    eta = (_GAMMA_SHAPE - 1.5) / 2

    def renew(state: tuple[Array, Array], survivors: Array | None) -> tuple:
        variances = state[0]
        gram = weighted_gram(matrix, variances, jnp.full_like(outside, strength))
        weights = variances * product(matrix.T, solve_positive_definite(gram, targets))
        if survivors is None:
            return ((jnp.abs(weights) + 1e-5) ** 2, weights), None
        weakest = jnp.sort(jnp.abs(weights), axis=0)[-survivors][None]
        variances = _GAMMA_SCALE * (eta + jnp.sqrt(weights**2 / (2 * _GAMMA_SCALE) + eta**2))
        return (
            jnp.where((jnp.abs(weights) >= weakest) & (weights != 0), variances, 0),
            weights,
        ), None

    first = 1.0 if kept is None else 2 * _GAMMA_SCALE * eta
    start = jnp.full((matrix.shape[1], len(outside)), first, matrix.dtype)
    if kept is None:
        return jax.lax.scan(renew, (start, start), length=_LEAST_SQUARES_PASSES)[0][1]
    return jax.lax.scan(renew, (start, start), jnp.array(kept))[0][1]
