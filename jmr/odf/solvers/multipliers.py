"""Nesterov's method for a `ConeQuadratic`; an exact constraint is kept by multipliers."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmr.numerics.compute.precision import product, single
from jmr.numerics.compute.row_blocks import WHOLE, RowBlock, block_rows, by_blocks, tall_inner
from jmr.numerics.solution import Solution
from jmr.numerics.solvers.fixed_point import iterate
from jmr.numerics.solvers.nesterov import momentum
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
    shifts: Float[Array, "row sample"] | None = None
    block_rows: int | None = eqx.field(static=True, default=None)

    @staticmethod
    def of(problem: ConeQuadratic) -> "DescentStep":
        inverse = problem.shared_inverse(float(problem.negativity_weight))
        return DescentStep(problem, single(inverse), None, block_rows(len(problem.target)))

    def violations(self, samples: Array, block: RowBlock = WHOLE) -> Array:
        return jnp.minimum(samples if self.shifts is None else samples + block(self.shifts), 0)

    def __call__(self, rows: Rows) -> Rows:
        problem = self.problem
        used_rows = len(rows) if problem.used_rows is None else problem.used_rows
        couplings = [term.in_blocks(rows) for term in problem.couplings]

        def within(block: RowBlock) -> Array:
            samples = product(block(rows), problem.samples)
            forces = problem.negativity_weight * self.violations(samples, block)
            forces += problem.sample_weights(block) * samples
            gradient = product(block(rows), problem.normal) + product(forces, problem.samples.T)
            gradient += sum(term(block) for term in couplings)
            return product(block(problem.target) - gradient, self.inverse_bound)

        return by_blocks(within, rows, self.block_rows, used_rows)


@jax.jit
def accelerated_step(descent: Callable[[Rows], Rows], state: tuple) -> tuple:
    """The state is the estimate, the one before it, and the age of the momentum."""
    current, previous, age = state
    ahead = current + momentum(age) * (current - previous)
    step = descent(ahead)
    following = ahead + step
    # Momentum that points uphill is dropped, which makes the convergence linear.
    return following, current, jnp.where(tall_inner(step, following - current) < 0, 0, age + 1)


@jax.jit
def multiplier_step(descent: DescentStep, state: tuple) -> tuple:
    """The state is that of `accelerated_step`, the scaled multipliers and the number of steps."""
    current, previous, age, shifts, steps = state
    shifted = dataclasses.replace(descent, shifts=shifts)
    moved = accelerated_step(shifted, (current, previous, jnp.minimum(age, _OLDEST_MOMENTUM)))
    due = (steps + 1) % _STEPS_PER_UPDATE == 0
    shifts = jax.lax.cond(
        due,
        lambda: shifted.violations(product(moved[0], descent.problem.samples)),
        lambda: shifts,
    )
    return *moved, shifts, steps + 1


def accelerated_minimum(
    problem: ConeQuadratic, start: np.ndarray, stopping: Stopping
) -> Solution[np.ndarray]:
    step, state = accelerated_step, (start, start, 0)
    if np.isinf(float(problem.negativity_weight)):
        problem = eqx.tree_at(lambda own: own.negativity_weight, problem, single(_AUGMENTATION))
        shifts = np.zeros((len(start), problem.samples.shape[1]))
        step, state = multiplier_step, (*state, shifts, 0)
    # Copies, since the steps overwrite their state.
    state = tuple(single(np.array(part, np.float32)) for part in state)
    fit = iterate(step, [(DescentStep.of(problem), state)], **vars(stopping))
    return Solution(value=np.asarray(fit.value[0]), status=fit.status, history=fit.history)
