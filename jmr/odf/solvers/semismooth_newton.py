"""Semi-smooth Newton methods for a `ConeQuadratic` whose couplings are linear."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float, Scalar

from jmr.errors import FitError
from jmr.numerics.compute.precision import product, single
from jmr.numerics.operators.adjoints import inner
from jmr.numerics.solution import Solution, Status
from jmr.odf.solvers.cone_quadratic import ConeQuadratic, Rows, Stopping
from jmr.odf.solvers.duality_gaps import convexity, orthant_gap

_CG_STEPS = 200
_DAMPING_DECAY = 0.85


@jax.jit
def active_set_step(
    problem: ConeQuadratic, modulus: Scalar, damping: Scalar, rows: Rows
) -> tuple[Rows, Scalar]:
    """One step under x ≥ 0, and the root of the relative duality gap at its projection."""
    free = jnp.where(rows == 0, problem.curvature(rows) <= problem.target, rows > 0)
    rows = free * rows

    def hessian(step: Array) -> Array:
        return free * (problem.curvature(step) + damping * step)

    residual = free * (problem.target - problem.curvature(rows))
    rows += cg(hessian, residual, tol=1e-3, maxiter=_CG_STEPS)[0]
    feasible = jnp.maximum(rows, 0)
    size = jnp.abs(inner(feasible, problem.target)) / 2
    return rows, jnp.sqrt(orthant_gap(problem, feasible, modulus) / (size + 1e-30))


@jax.jit
def moreau_yosida_step(
    problem: ConeQuadratic, inverse: Float[Array, "unknown unknown"], rows: Rows
) -> tuple[Rows, Scalar]:
    """One step that penalises the samples now negative, and its relative length."""
    penalised = problem.negativity_weight * (product(rows, problem.samples) < 0)

    def hessian(step: Array) -> Array:
        push = product(penalised * product(step, problem.samples), problem.samples.T)
        return problem.curvature(step) + push

    # A rough solution will do, since the next step changes the system.
    residual = problem.target - hessian(rows)
    step = cg(hessian, residual, tol=0.03, maxiter=_CG_STEPS, M=lambda r: product(r, inverse))[0]
    rows += step
    return rows, jnp.sqrt(inner(step, step) / (inner(rows, rows) + 1e-30))


def active_set_newton(
    problem: ConeQuadratic, start: np.ndarray, stopping: Stopping
) -> Solution[np.ndarray]:
    """The primal-dual active set method, for a diagonal H. It stops by the duality gap.

    Left to itself it cycles when Q is ill-conditioned, so its steps are damped, ever less.
    """
    modulus, damping = single(convexity(problem)), float(np.square(problem.samples).max()) / 2

    def step(rows: Array, done: int) -> tuple[Array, Array]:
        return active_set_step(problem, modulus, single(damping * _DAMPING_DECAY**done), rows)

    fit = _repeat(step, start, stopping)
    return Solution(value=np.maximum(fit.value, 0), status=fit.status, history=fit.history)


def moreau_yosida_newton(
    problem: ConeQuadratic, start: np.ndarray, stopping: Stopping
) -> Solution[np.ndarray]:
    """For a finite σ. With no constraint it is the method of conjugate gradients, restarted."""
    inverse = single(problem.shared_inverse(float(problem.negativity_weight) / 3, 1 / 3))
    return _repeat(lambda rows, _: moreau_yosida_step(problem, inverse, rows), start, stopping)


def _repeat(
    step: Callable[[Array, int], tuple[Array, Array]], start: np.ndarray, stopping: Stopping
) -> Solution[np.ndarray]:
    rows, history, status = single(start), [], Status.ITERATION_LIMIT
    while len(history) < stopping.max_iterations and status is not Status.CONVERGED:
        rows, monitored = step(rows, len(history))
        history.append(float(monitored))
        stopping.on_step(len(history))
        if not math.isfinite(history[-1]):
            raise FitError(f"Newton's method diverged at step {len(history)}.")
        if history[-1] < stopping.tolerance:
            status = Status.CONVERGED
    return Solution(value=np.asarray(rows), status=status, history=tuple(history))
