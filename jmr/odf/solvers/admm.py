"""The alternating direction method of multipliers, for a `ConeQuadratic` without couplings."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jmr.numerics.compute.batching import pad_to
from jmr.numerics.compute.block_sizes import VECTORS
from jmr.numerics.compute.precision import product, single
from jmr.numerics.solution import Solution
from jmr.numerics.solvers.fixed_point import iterate
from jmr.odf.solvers.cone_quadratic import ConeQuadratic, Stopping

_RELAXATION = 1.9  # converges below 2


class Splitting(eqx.Module):
    """With ρ the weight that ties the samples to their copy, and M = (Q + ρHHᵀ)⁻¹.

    The problem's rows run along the last axis here, which is faster.
    """

    untied: Float[Array, "unknown row"]
    """Mb"""
    samples: Float[Array, "sample unknown"]
    """Hᵀ"""
    pull: Float[Array, "unknown sample"]
    """ρMH"""
    firmness: Scalar
    """σ/(σ + ρ)"""


@jax.jit
def admm_step(splitting: Splitting, state: tuple) -> tuple:
    """The state is the estimate, and the copy of its samples plus their scaled multipliers."""
    _, shifted = state
    multipliers = splitting.firmness * jnp.minimum(shifted, 0)
    estimate = splitting.untied + product(splitting.pull, shifted - 2 * multipliers)
    mismatch = product(splitting.samples, estimate) + multipliers - shifted
    return estimate, shifted + _RELAXATION * mismatch


def admm(problem: ConeQuadratic, tie_weight: float, stopping: Stopping) -> Solution[np.ndarray]:
    """`tie_weight` sets only the speed; it is best between the least and the greatest curvature."""
    if problem.couplings:
        raise ValueError("ADMM solves each row alone.")
    inverse, target = problem.shared_inverse(tie_weight), np.asarray(problem.target)
    samples = single(np.asarray(problem.samples).T)
    pull = single(tie_weight * inverse @ np.asarray(problem.samples))
    firmness = single(1 / (1 + tie_weight / float(problem.negativity_weight)))
    rows = VECTORS.rows(len(target))

    def block(first: int) -> tuple[Splitting, tuple]:
        own = pad_to(target[first : first + rows], rows)
        untied, state = _start(inverse.astype(np.float32), own, samples)
        return Splitting(untied, samples, pull, firmness), state

    blocks = list(map(block, range(0, len(target), rows)))
    fit = iterate(admm_step, blocks, **vars(stopping), watched=1)
    value = np.concatenate([np.asarray(part).T for part in fit.value])[: len(target)]
    return Solution(value=value, status=fit.status, history=fit.history)


@jax.jit
def _start(inverse: Array, target: Array, samples: Array) -> tuple[Array, tuple]:
    untied = product(inverse, target.T)
    return untied, (jnp.zeros_like(untied), product(samples, untied))
