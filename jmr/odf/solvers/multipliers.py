"""Nesterov's method for a `ConeQuadratic`; an exact constraint is kept by multipliers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmr.numerics.compute.precision import product, single
from jmr.numerics.solution import Solution
from jmr.numerics.solvers.fixed_point import iterate
from jmr.numerics.solvers.nesterov import accelerated_descent, accelerated_step
from jmr.odf.solvers.cone_quadratic import ConeQuadratic, Rows, Stopping

# Violations are the stiffest part of the error, so they settle in a few steps.
_STEPS_PER_UPDATE = 5
_OLDEST_MOMENTUM = 10
"""Each update moves the minimum. Momentum that remembers many of them swings ever wider, the more
so the more alike the tissues' responses are."""
_AUGMENTATION = 3.0


class DescentStep(eqx.Module):
    """−M⁻¹∇f, with M above the Hessian. The samples are penalised below minus their `shifts`."""

    problem: ConeQuadratic
    inverse_bound: Float[Array, "unknown unknown"]
    shifts: Float[Array, "row sample"] | float = 0.0

    def violations(self, rows: Rows) -> Float[Array, "row sample"]:
        return jnp.minimum(product(rows, self.problem.samples) + self.shifts, 0)

    def __call__(self, rows: Rows) -> Rows:
        problem = self.problem
        samples = product(rows, problem.samples)
        forces = problem.negativity_weight * jnp.minimum(samples + self.shifts, 0)
        push = product(forces + problem.sample_weights() * samples, problem.samples.T)
        return product(
            problem.target - problem.unsampled_curvature(rows) - push, self.inverse_bound
        )


@jax.jit
def multiplier_step(descent: DescentStep, state: tuple) -> tuple:
    """The state is that of `accelerated_step`, the scaled multipliers and the number of steps."""
    current, previous, age, shifts, steps = state
    shifted = DescentStep(descent.problem, descent.inverse_bound, shifts)
    momentum = accelerated_step(shifted, (current, previous, jnp.minimum(age, _OLDEST_MOMENTUM)))
    due = (steps + 1) % _STEPS_PER_UPDATE == 0
    shifts = jax.lax.cond(due, lambda: shifted.violations(momentum[0]), lambda: shifts)
    return *momentum, shifts, steps + 1


def accelerated_minimum(
    problem: ConeQuadratic, start: np.ndarray, stopping: Stopping
) -> Solution[np.ndarray]:
    if np.isfinite(weight := float(problem.negativity_weight)):
        descent = DescentStep(problem, single(problem.shared_inverse(weight)))
        fit = accelerated_descent(descent, single(start), **vars(stopping))
        return Solution(value=np.asarray(fit.value), status=fit.status, history=fit.history)
    augmented = eqx.tree_at(lambda p: p.negativity_weight, problem, single(_AUGMENTATION))
    descent = DescentStep(augmented, single(problem.shared_inverse(_AUGMENTATION)))
    shifts = np.zeros((len(start), problem.samples.shape[1]))
    state = tuple(jnp.array(part, jnp.float32) for part in (start, start, 0, shifts, 0))
    fit = iterate(multiplier_step, [(descent, state)], **vars(stopping))
    return Solution(value=np.asarray(fit.value[0]), status=fit.status, history=fit.history)
