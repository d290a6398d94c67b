"""The default method's objective: windows of frames, each predicted from a fitted start.

A noisy frame as the start would reward any diffusion that smooths its noise away.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jmr.numerics.compute.devices import slab
from jmr.perfusion.transport.fields import Fields
from jmr.perfusion.transport.model import TracerGrid, predict_frames, stiffness

AFFORDABLE_STEPS = 5.0  # per frame; beyond this, the fields are pushed back
MODEL_ERROR = 0.05  # of the change per frame; exact data is trusted no further
_MOST_STEPS = 12


class Problem(eqx.Module):
    """One compiled program serves every stage of a fit: only the arrays' values differ."""

    grid: TracerGrid
    fields: Fields
    frames: Float[Array, "frame voxel"]
    voxel_weight: Float[Array, " voxel"]
    frame_weight: Float[Array, " frame"]
    restarts: Bool[Array, " frame-1"]
    window_of: Int[Array, " frame-1"]
    start_gain: Scalar
    independence: Scalar
    """The share of the residuals that count as independent measurements."""

    def predict(self, fields: tuple[Array, Array], starts: Array, restarts: Array) -> Array:
        velocity, diffusivity, frames = slab(fields[0], 1), slab(fields[1], 0), slab(self.frames, 1)
        return predict_frames(
            self.grid, velocity, diffusivity, frames, slab(starts, 1), restarts, _MOST_STEPS
        )


def negative_log_posterior(
    unknowns: tuple[Array, Array], problem: Problem
) -> tuple[Scalar, Scalar]:
    """Of the fields' coefficients and the starts' corrections. Also returns the typical misfit.

    Each window has its own variance, at its best value. A window in which the tracer has been drawn
    into threads finer than a voxel then counts for little.
    """
    fields, weight = problem.fields(unknowns[0]), problem.voxel_weight[None]
    corrections = jnp.where(weight > 0, problem.start_gain * unknowns[1], 0)
    starts = problem.frames[:-1] + corrections[problem.window_of]
    misses = problem.predict(fields, starts, problem.restarts) - problem.frames[1:]
    moved = (weight * corrections**2).sum(axis=1)[problem.window_of] * problem.restarts
    squares = (
        problem.frame_weight[1:] * (weight * misses**2).sum(axis=1)
        + problem.frame_weight[:-1] * moved
    )
    squares, counts = (
        jax.ops.segment_sum(values, problem.window_of, len(corrections))
        for values in (squares, problem.frame_weight[1:] * weight.sum())
    )
    surprise = (counts * jnp.log(squares / (counts + 1) + MODEL_ERROR**2)).sum() / 2
    excess = jnp.maximum(stiffness(problem.grid, *fields) - AFFORDABLE_STEPS, 0)
    priors = problem.fields.penalty(unknowns[0]) + 10 * (excess**2).sum()
    return problem.independence * surprise + priors, jnp.exp(surprise / counts.sum())


objective_and_gradient = jax.jit(jax.value_and_grad(negative_log_posterior, has_aux=True))


@jax.jit
def fields_and_prediction(
    problem: Problem, coefficients: Array, restarts: Array
) -> tuple[Array, ...]:
    """V, D, the frames predicted from measured starts, and the steps per frame that took."""
    fields = problem.fields(coefficients)
    predicted = problem.predict(fields, problem.frames[:-1], restarts)
    return *fields, predicted, stiffness(problem.grid, *fields).max()


@jax.jit
def field_sizes(problem: Problem, coefficients: Array) -> Float[Array, "2"]:
    """The root mean squares of the speed and of the diffusivity."""
    velocity, diffusivity = problem.fields(coefficients)
    squares = jnp.stack([(velocity**2).sum(axis=0).ravel(), diffusivity.ravel() ** 2])
    return jnp.sqrt((squares * problem.voxel_weight[None]).sum(axis=1) / problem.voxel_weight.sum())
