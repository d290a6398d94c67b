"""Semi-smooth Newton methods for a `ConeQuadratic` whose couplings are linear."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree, Scalar

from jmr.numerics.compute.precision import product, single
from jmr.numerics.operators.trees import inner
from jmr.numerics.solution import Solution, Status
from jmr.numerics.solvers.base import Solver, State
from jmr.numerics.solvers.loops import follow
from jmr.odf.solvers.cone_quadratic import ConeQuadratic, Rows, Stopping
from jmr.odf.solvers.duality_gaps import convexity, orthant_gap

_CG_STEPS = 200
_DAMPING_DECAY = 0.85


def _active_set_step(
    modulus: Scalar, problem: ConeQuadratic, done: Array, rows: Rows
) -> tuple[Rows, Scalar]:
    """One step under x ≥ 0, and the root of the relative duality gap at its projection."""
    # Left to itself the method cycles when Q is ill-conditioned, so it is damped, ever less.
    damping = jnp.square(problem.samples).max() / 2 * _DAMPING_DECAY ** done.astype(rows.dtype)
    free = jnp.where(rows == 0, problem.curvature(rows) <= problem.target, rows > 0)
    rows = free * rows

    def hessian(step: Array) -> Array:
        return free * (problem.curvature(step) + damping * step)

    residual = free * (problem.target - problem.curvature(rows))
    rows += cg(hessian, residual, tol=1e-3, maxiter=_CG_STEPS)[0]
    feasible = jnp.maximum(rows, 0)
    size = jnp.abs(inner(feasible, problem.target)) / 2
    return rows, jnp.sqrt(orthant_gap(problem, feasible, modulus) / (size + 1e-30))


def _moreau_yosida_step(
    inverse: Float[Array, "unknown unknown"], problem: ConeQuadratic, _: Array, rows: Rows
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


class _Newton(Solver):
    """`advance` gives the next rows, and the number that `tolerance` bounds."""

    advance: PyTree

    def start(self, objective: ConeQuadratic, point: Rows) -> State:
        return State.first(point, None)

    def step(self, objective: ConeQuadratic, state: State) -> State:
        rows, monitored = self.advance(objective, state.steps, state.point)
        state = State(rows, None, monitored, monitored, state.steps + 1, state.code)
        return state.ended_if(monitored < self.tolerance, Status.CONVERGED)


def active_set_newton(
    problem: ConeQuadratic, start: np.ndarray, stopping: Stopping
) -> Solution[np.ndarray]:
    """The primal-dual active set method, for a diagonal H. It stops by the duality gap."""
    step = Partial(_active_set_step, single(convexity(problem)))
    fit = _repeat(step, problem, start, stopping)
    return dataclasses.replace(fit, value=np.maximum(fit.value, 0))


def moreau_yosida_newton(
    problem: ConeQuadratic, start: np.ndarray, stopping: Stopping
) -> Solution[np.ndarray]:
    """For a finite σ. With no constraint it is the method of conjugate gradients, restarted."""
    inverse = single(problem.shared_inverse(float(problem.negativity_weight) / 3, 1 / 3))
    return _repeat(Partial(_moreau_yosida_step, inverse), problem, start, stopping)


def _repeat(
    step: Partial, problem: ConeQuadratic, start: np.ndarray, stopping: Stopping
) -> Solution[np.ndarray]:
    solver = _Newton(step, tolerance=stopping.tolerance, max_iterations=stopping.max_iterations)
    fit = follow(solver, problem, single(start), stopping.on_step)
    return dataclasses.replace(fit, value=np.asarray(fit.value))
