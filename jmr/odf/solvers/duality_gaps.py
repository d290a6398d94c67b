"""Bounds on how far a `ConeQuadratic`'s objective lies above its minimum.

Each splits a multiple β of a simple norm off the objective. They are written as sums of
non-negative terms, because the difference of the primal and the dual value is lost in float32.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from jmr.numerics.compute.precision import product, single
from jmr.numerics.operators.trees import inner
from jmr.odf.solvers.cone_quadratic import ConeQuadratic, Rows


def convexity(problem: ConeQuadratic) -> float:
    """A β for which the objective less β/2 ‖x‖² is still convex."""
    return max(float(np.linalg.eigvalsh(np.asarray(problem.normal, np.float64))[0]), 1e-12)


@jax.jit
def orthant_gap(problem: ConeQuadratic, rows: Rows, modulus: Scalar) -> Scalar:
    """The gap under x ≥ 0 at feasible rows, given their `convexity`."""
    gradient = problem.curvature(rows) - problem.target
    retreat = jnp.minimum(gradient / modulus, rows)
    return inner(retreat, gradient - modulus / 2 * retreat)


def moreau_yosida_gap(problem: ConeQuadratic, rows: Rows, sweeps: int = 100) -> float:
    """The gap for a finite σ, whose projection is found by Dykstra's algorithm.

    The algorithm's correction is a multiplier, so the bound holds after any number of sweeps.
    """
    samples = np.asarray(problem.samples, np.float64)
    modulus = convexity(problem) / float(np.linalg.norm(samples, 2)) ** 2
    lift = single(np.linalg.pinv(samples).T / modulus)
    return float(_dykstra(problem, rows, lift, single(modulus), sweeps))


@jax.jit
def _dykstra(
    problem: ConeQuadratic, rows: Rows, lift: Array, modulus: Scalar, sweeps: Array
) -> Scalar:
    weight, sampled = problem.negativity_weight, product(rows, problem.samples)
    gradient = problem.curvature(rows) - problem.target

    def move_within_range(multipliers: Array) -> Array:
        return product(product(multipliers, problem.samples.T) - gradient, lift)

    def sweep(_: Array, multipliers: Array) -> Array:
        in_range = sampled + move_within_range(multipliers)
        return jnp.maximum(multipliers - modulus * in_range, 0) * weight / (weight + modulus)

    first = -weight * jnp.minimum(sampled, 0)
    multipliers = jax.lax.fori_loop(0, sweeps, sweep, first)
    move, shift = move_within_range(multipliers), multipliers - first
    slack = inner(multipliers, jnp.maximum(sampled, 0))
    return modulus / 2 * inner(move, move) + inner(shift, shift) / (2 * weight) + slack
