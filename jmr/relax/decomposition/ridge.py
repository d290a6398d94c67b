"""Ridge-regularised least squares in the space of the residual, whose dimension is the rank.

With many more columns than rows, that leaves small systems (μ²I + A·diag(θ)·Aᵀ)u = y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jmr.numerics.compute.precision import product
from jmr.numerics.compute.small_systems import solve_positive_definite

_MOST_NEWTON_STEPS = 60


def weighted_gram(
    matrix: Float[Array, "row column"],
    weights: Float[Array, "column lane"],
    ridge: Float[Array, " lane"],
) -> Float[Array, "row row lane"]:
    """ridge·I + A·diag(weights)·Aᵀ for every lane, in one matrix product."""
    rows = len(matrix)
    outer = (matrix[:, None] * matrix[None]).reshape(rows * rows, -1)
    diagonal = jnp.eye(rows, dtype=matrix.dtype)[..., None] * ridge[None, None]
    return product(outer, weights).reshape(rows, rows, -1) + diagonal


def leverages(
    matrix: Float[Array, "row column"], gram: Float[Array, "row row lane"]
) -> Float[Array, "column lane"]:
    """aᵀ·gram⁻¹·a for each column a."""
    outer = (matrix[:, None] * matrix[None]).reshape(len(matrix) ** 2, -1)
    identity = jnp.broadcast_to(jnp.eye(len(matrix), dtype=matrix.dtype)[..., None], gram.shape)
    return product(outer.T, solve_positive_definite(gram, identity).reshape(len(outer), -1))


class RidgeSolution(NamedTuple):
    """Weights x = max(Aᵀu, 0) from the multiplier u, which is the residual over μ²."""

    multiplier: Float[Array, "row lane"]
    weights: Float[Array, "column lane"]
    misfit: Float[Array, " lane"]
    """‖Ax − y‖²"""
    size: Float[Array, " lane"]
    """‖x‖²"""
    misfit_slope: Float[Array, " lane"]
    """Of the misfit, with respect to μ²."""


def nonnegative_ridge(
    matrix: Float[Array, "row column"],
    targets: Float[Array, "row lane"],
    ridge: Float[Array, " lane"],
    multiplier: Float[Array, "row lane"],
) -> RidgeSolution:
    """Minimise ‖Ax − y‖² + ridge·‖x‖² over x ≥ 0, by semi-smooth Newton steps on the dual.

    The dual is ½·ridge·‖u‖² + ½‖max(Aᵀu, 0)‖² − y·u. Starting from the `multiplier` of a nearby
    ridge, it takes a few steps, however many weights are positive.
    """

    def hessian(levels: Array) -> Array:
        return weighted_gram(matrix, (levels > 0).astype(matrix.dtype), ridge)

    def newton_step(state: tuple) -> tuple:
        multiplier, _, count = state
        levels = product(matrix.T, multiplier)
        unexplained = targets - ridge[None] * multiplier
        downhill = unexplained - product(matrix, jnp.maximum(levels, 0))
        step = solve_positive_definite(hessian(levels), downhill)
        rise = product(matrix.T, step)
        crossed = ((levels + rise > 0) != (levels > 0)).any(axis=0)
        offset, bend = (unexplained * step).sum(axis=0), ridge * (step**2).sum(axis=0)

        def refine(_: Array, bracket: tuple) -> tuple:
            """Newton's method on the slope along the step, kept within a bracket."""
            length, low, high = bracket
            moved = levels + length[None] * rise
            slope = (jnp.maximum(moved, 0) * rise).sum(axis=0) + length * bend - offset
            curvature = jnp.where(moved > 0, rise**2, 0).sum(axis=0) + bend
            low, high = jnp.where(slope <= 0, length, low), jnp.where(slope > 0, length, high)
            guess = jnp.minimum(length - slope / (curvature + 1e-30), 1)
            return jnp.where((guess >= low) & (guess <= high), guess, (low + high) / 2), low, high

        one = jnp.ones_like(ridge)
        length = jnp.where(crossed, jax.lax.fori_loop(0, 5, refine, (one, 0 * one, one))[0], 1)
        return multiplier + length[None] * step, crossed.any(), count + 1

    multiplier, *_ = jax.lax.while_loop(
        lambda state: state[1] & (state[2] < _MOST_NEWTON_STEPS), newton_step, (multiplier, True, 0)
    )
    levels = product(matrix.T, multiplier)
    weights, norm2 = jnp.maximum(levels, 0), (multiplier**2).sum(axis=0)
    damped = (multiplier * solve_positive_definite(hessian(levels), multiplier)).sum(axis=0)
    slope = 2 * ridge * jnp.maximum(norm2 - ridge * damped, 0)
    return RidgeSolution(multiplier, weights, ridge**2 * norm2, (weights**2).sum(axis=0), slope)
