"""The alternating direction method of multipliers, for a `ConeQuadratic` without couplings."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jmr.numerics.batching import pad_to
from jmr.numerics.cone_quadratic import ConeQuadratic, Stopping, product, single
from jmr.numerics.fixed_point import iterate
from jmr.numerics.solution import Solution

_BLOCK_ROWS = 1024  # stay in the processor's cache
_RELAXATION = 1.9  # converges below 2


class Splitting(eqx.Module):
    """With ρ the weight that ties the samples to their copy, and M = (Q + ρHHᵀ)⁻¹."""

    untied: Float[Array, "row unknown"]
    """bM"""
    samples: Float[Array, "unknown sample"]
    """H"""
    pull: Float[Array, "sample unknown"]
    """ρHᵀM"""
    firmness: Scalar
    """σ/(σ + ρ)"""


@jax.jit
def admm_step(splitting: Splitting, state: tuple) -> tuple:
    """The state is the estimate, and the copy of its samples plus their scaled multipliers."""
    _, shifted = state
    multipliers = splitting.firmness * jnp.minimum(shifted, 0)
    estimate = splitting.untied + product(shifted - 2 * multipliers, splitting.pull)
    mismatch = product(estimate, splitting.samples) + multipliers - shifted
    return estimate, shifted + _RELAXATION * mismatch


def admm(problem: ConeQuadratic, tie_weight: float, stopping: Stopping) -> Solution[np.ndarray]:
    """`tie_weight` sets only the speed; it is best between the least and the greatest curvature."""
    if problem.couplings:
        raise ValueError("ADMM solves each row alone.")
    inverse, samples = problem.shared_inverse(tie_weight), np.asarray(problem.samples)
    untied = np.asarray(problem.target) @ inverse.astype(np.float32)
    pull = single(tie_weight * samples.T @ inverse)
    firmness = single(1 / (1 + tie_weight / float(problem.negativity_weight)))

    def block(first: int) -> tuple[Splitting, tuple]:
        own = single(pad_to(untied[first : first + _BLOCK_ROWS], _BLOCK_ROWS))
        return Splitting(own, problem.samples, pull, firmness), _first_state(own, problem.samples)

    fit = iterate(admm_step, list(map(block, range(0, len(untied), _BLOCK_ROWS))), **vars(stopping))
    value = np.concatenate(fit.value)[: len(untied)]
    return Solution(value=value, status=fit.status, history=fit.history)


@jax.jit
def _first_state(untied: Array, samples: Array) -> tuple[Array, Array]:
    return jnp.zeros_like(untied), product(untied, samples)
