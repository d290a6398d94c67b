"""The default method's objective: windows of frames, each predicted from a fitted start.

A noisy frame as the start would reward any diffusion that smooths its noise away.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jmr.numerics.compute.devices import slab
from jmr.numerics.compute.precision import product
from jmr.numerics.objective import Evaluation
from jmr.perfusion.transport.model import (
    Rates,
    TracerGrid,
    fourth_order,
    inflow,
    predict_frames,
    standing_still,
    stiffness,
)
from jmr.perfusion.transport.potential.fields import Fields

MODEL_ERROR = 0.05  # of the change per frame; exact data is trusted no further
_STEPS_IN_RESERVE = 2.4  # times those that are affordable, for the trials of a line search


class Unknowns(NamedTuple):
    """What the optimiser moves."""

    coefficients: Float[Array, "5 x y z"]
    corrections: Float[Array, "window voxel"]
    """To the frame that each window starts from."""
    flows: Float[Array, "2 _"]
    """Of a bolus into each voxel, and its shift in time. Without a bolus it is empty."""


class Problem(eqx.Module):
    """One compiled program serves every stage of a fit: only the arrays' values differ."""

    grid: TracerGrid
    fields: Fields
    frames: Float[Array, "frame voxel"]
    durations: Float[Array, " interval"]
    voxel_weight: Float[Array, " voxel"]
    frame_weight: Float[Array, " frame"]
    restarts: Bool[Array, " interval"]
    window_of: Int[Array, " interval"]
    start_gain: Scalar
    arrival_courses: Float[Array, "2 interval voxel"] | None
    flow_gain: Float[Array, "2 _"]
    independence: Scalar
    """The share of the residuals that count as independent measurements."""
    affordable_steps: int = eqx.field(static=True)
    """Per frame. Beyond this, the fields are pushed back."""
    moves: bool = eqx.field(static=True, default=True)
    """Without this V = D = 0, and their coefficients stay where they are."""

    def rates(self, coefficients: Array) -> Rates:
        velocity, diffusivity, clearance = self.fields(coefficients)
        if not self.moves:
            velocity, diffusivity = jnp.zeros_like(velocity), jnp.zeros_like(diffusivity)
        return Rates(velocity, diffusivity, clearance)

    def penalty(self, coefficients: Array) -> Scalar:
        by_field = self.fields.penalties(coefficients)
        return by_field.sum() if self.moves else by_field[-1]

    def predict(self, rates: Rates, flows: Array, starts: Array, restarts: Array) -> Array:
        velocity, diffusivity, clearance = map(jnp.asarray, rates)
        rates = Rates(slab(velocity, 1), slab(diffusivity, 0), slab(clearance, 0))
        arriving = 0.0
        if self.arrival_courses is not None:
            arriving = _arrivals(self.arrival_courses, *(self.flow_gain * flows))
        forcing = inflow(slab(self.frames, 1), self.durations, self.grid.interior, arriving)
        most_steps = round(_STEPS_IN_RESERVE * self.affordable_steps)
        scheme = fourth_order if self.moves else standing_still
        return predict_frames(
            scheme, self.grid, rates, forcing, self.durations, slab(starts, 1), restarts, most_steps
        )

    def corrections(self, unknowns: Unknowns) -> Float[Array, "window voxel"]:
        return jnp.where(self.voxel_weight[None] > 0, self.start_gain * unknowns.corrections, 0)

    def starts(self, unknowns: Unknowns) -> Float[Array, "interval voxel"]:
        return self.frames[:-1] + self.corrections(unknowns)[self.window_of]

    def evaluate(self, unknowns: Unknowns) -> Evaluation:
        """What a solver asks of an objective."""
        with_gradient = jax.value_and_grad(negative_log_posterior, has_aux=True)
        (objective, misfit), gradient = with_gradient(unknowns, self)
        return Evaluation(objective, gradient, misfit)


def _arrivals(
    courses: Float[Array, "2 interval voxel"],
    height: Float[Array, " voxel"],
    shift: Float[Array, " voxel"],
) -> Float[Array, "interval voxel"]:
    """In a loop: at once, the gradient would sum down the columns, which a CPU does slowly."""

    @jax.checkpoint
    def within(interval: Array) -> Array:
        return jnp.maximum(height, 0) * courses[0, interval] + shift * courses[1, interval]

    return jax.lax.map(within, jnp.arange(courses.shape[1]))


def negative_log_posterior(unknowns: Unknowns, problem: Problem) -> tuple[Scalar, Scalar]:
    """Also returns the typical misfit.

    Each window has its own variance, at its best value. A window in which the tracer has been drawn
    into threads finer than a voxel then counts for little.
    """
    rates, weight = problem.rates(unknowns.coefficients), problem.voxel_weight[None]
    predicted = problem.predict(rates, unknowns.flows, problem.starts(unknowns), problem.restarts)
    corrections, misses = problem.corrections(unknowns), predicted - problem.frames[1:]
    moved = (weight * corrections**2).sum(axis=1)[problem.window_of] * problem.restarts
    squares = (
        problem.frame_weight[1:] * product(misses**2, problem.voxel_weight)
        + problem.frame_weight[:-1] * moved
    )
    squares, counts = (
        jax.ops.segment_sum(values, problem.window_of, len(corrections))
        for values in (squares, problem.frame_weight[1:] * weight.sum())
    )
    surprise = (counts * jnp.log(squares / (counts + 1) + MODEL_ERROR**2)).sum() / 2
    excess = jnp.maximum(stiffness(problem.grid, rates) - problem.affordable_steps, 0)
    priors = problem.penalty(unknowns.coefficients) + 10 * (excess**2).sum()
    return problem.independence * surprise + priors, jnp.exp(surprise / counts.sum())


@jax.jit
def rates_and_prediction(
    problem: Problem, unknowns: Unknowns, restarts: Array
) -> tuple[Rates, Array, Scalar]:
    """The fields, the frames predicted from the restarts, and the steps per frame that took."""
    rates = problem.rates(unknowns.coefficients)
    predicted = problem.predict(rates, unknowns.flows, problem.starts(unknowns), restarts)
    return rates, predicted, stiffness(problem.grid, rates).max()


@jax.jit
def field_sizes(problem: Problem, coefficients: Array) -> tuple[Float[Array, "3"], Scalar]:
    """The root mean squares of V, of D and of k's deviation, and the steps per frame they need."""
    velocity, diffusivity, clearance = rates = problem.fields(coefficients)
    weight = problem.voxel_weight / problem.voxel_weight.sum()
    uneven = jnp.ravel(clearance) - (weight * jnp.ravel(clearance)).sum()
    squares = jnp.stack([(velocity**2).sum(axis=0).ravel(), diffusivity.ravel() ** 2, uneven**2])
    return jnp.sqrt((squares * weight[None]).sum(axis=1)), stiffness(problem.grid, rates).max()
