import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize

from jmr import odf
from jmr.odf.deconvolution.objective import (
    Deconvolution,
    Weights,
    deconvolve,
    objective,
    relative_duality_gap,
)
from jmr.odf.models.convolution import order_two_weight
from jmr.odf.solvers.cone_quadratic import Stopping
from jmr.odf.solvers.multipliers import DescentStep
from jmr.odf.sphere.bases import harmonic_basis, linear_basis
from jmr.odf.tikhonov import deconvolve_from_parts

PHANTOM = odf.fibre_phantom(size=8, seed=1)
MASK = np.zeros_like(PHANTOM.mask)
MASK[3:6, 3:5, 1] = True
MATRIX = odf.convolution_matrix(PHANTOM.directions[1:], np.array([[1.35, -0.69, 0.2]]), 4)
ALONE = Weights(l2=0.01, angular=1e-3)
COUPLED = Weights(l2=0.01, horizontal=0.5, isotropic=0.1)
EXACT = dataclasses.replace(COUPLED, negativity=math.inf)


def task_in(basis, **factors):
    return Deconvolution(
        data=PHANTOM.series[MASK][:, 1:] / 1000,
        matrix=MATRIX @ basis.to_harmonics.T,
        unit=order_two_weight(MATRIX),
        amplitude=1.0,
        basis=basis,
        mask=MASK,
        affine=PHANTOM.affine,
        factors=factors,
    )


def scipys_minimum(task, weights):
    """The minimiser by Lawson and Hanson's method on the dual, and the objective."""
    problem, shape = objective(task, weights), (len(task.data), len(task.basis))
    units = np.zeros((math.prod(shape), *problem.target.shape), np.float32)
    units[:, : shape[0]] = np.eye(len(units)).reshape(-1, *shape)
    hessian = jax.jit(jax.vmap(lambda rows: problem.curvature(rows)))(jnp.asarray(units))
    hessian = np.array(hessian[:, : shape[0]], float).reshape(len(units), -1)
    target = np.array(problem.target[: shape[0]], float).ravel()
    samples = np.kron(np.eye(shape[0]), task.basis.samples)
    multipliers = np.zeros(samples.shape[1])
    if weights.negativity:
        whiten = linalg.inv(linalg.cholesky(hessian, lower=True))
        system = np.vstack([whiten @ samples, np.eye(len(multipliers)) / weights.negativity**0.5])
        multipliers = optimize.nnls(system, np.append(-whiten @ target, multipliers))[0]

    def value(coefficients):
        x = coefficients.ravel().astype(float)
        weight = weights.negativity if math.isfinite(weights.negativity) else 0
        return (
            x @ hessian @ x + weight * np.square(np.minimum(x @ samples, 0)).sum()
        ) / 2 - target @ x

    return linalg.solve(hessian, target + samples @ multipliers).reshape(shape), value


@pytest.mark.parametrize(
    ("basis", "weights", "solvers"),
    [
        (harmonic_basis(4), ALONE, ["admm", "nesterov", "newton"]),
        (harmonic_basis(4), dataclasses.replace(ALONE, negativity=math.inf), ["admm"]),
        (harmonic_basis(4), COUPLED, ["nesterov", "newton"]),
        (harmonic_basis(4), EXACT, ["nesterov"]),
        (harmonic_basis(4), dataclasses.replace(COUPLED, negativity=0.0), ["nesterov", "newton"]),
        pytest.param(linear_basis(3, 4), EXACT, ["nesterov", "newton"], marks=pytest.mark.slow),
    ],
)
def test_every_solver_reaches_scipys_minimiser(basis, weights, solvers):
    task = task_in(basis)
    expected, _ = scipys_minimum(task, weights)
    # Nearly parallel constraints leave a long tail when they are exact.
    allowed = (2e-2 if math.isinf(weights.negativity) else 5e-3) * np.linalg.norm(expected)
    for solver in solvers:
        tolerance = 1e-3 if solver == "newton" else 2e-5
        fit = deconvolve(task, weights, Stopping(tolerance=tolerance, max_iterations=2000), solver)
        assert fit.converged, solver
        assert np.linalg.norm(fit.value - expected) < allowed, solver


@pytest.mark.parametrize(
    ("basis", "weights"), [(harmonic_basis(4), COUPLED), (linear_basis(3, 4), EXACT)]
)
def test_the_duality_gap_bounds_the_distance_to_the_minimum_and_vanishes_there(basis, weights):
    task = task_in(basis)
    best, value = scipys_minimum(task, weights)
    target = np.asarray(objective(task, weights).target)[: len(best)]
    for steps in (3, 10):
        early = deconvolve(task, weights, Stopping(tolerance=1e-9, max_iterations=steps)).value
        gap = relative_duality_gap(task, weights, early) * (early * target).sum() / 2
        assert gap >= value(early) - value(best) > 0
    feasible = np.maximum(best, 0) if basis.nodal else best
    assert relative_duality_gap(task, weights, feasible) < 1e-7


def test_weights_that_vary_in_space_give_each_voxel_the_fit_with_its_own():
    factor, stopping = np.array([1.0, 1, 1, 20, 20, 20]), Stopping(tolerance=1e-5)
    mixed = deconvolve(task_in(harmonic_basis(4), l2=factor, angular=factor), ALONE, stopping).value
    for own in (1, 20):
        weights = Weights(l2=own * ALONE.l2, angular=own * ALONE.angular)
        uniform = deconvolve(task_in(harmonic_basis(4)), weights, stopping).value
        np.testing.assert_allclose(mixed[factor == own], uniform[factor == own], atol=2e-4)


def test_a_step_in_blocks_of_rows_is_the_whole_step():
    random, basis = np.random.default_rng(0), harmonic_basis(4)
    mask = random.random((12, 12, 8)) < 0.8
    task = Deconvolution(
        data=random.random((mask.sum(), 20)),
        matrix=random.random((20, 15)),
        unit=1.0,
        amplitude=1.0,
        basis=basis,
        mask=mask,
        affine=np.eye(4),
        factors={name: 1 + random.random(mask.sum()) for name in ("l2", "spatial")},
        guide=random.integers(0, 2**16, (mask.sum(), basis.samples.shape[1]), np.uint16),
    )
    problem = objective(task, Weights(l2=0.1, horizontal=0.2, isotropic=0.1, guide=0.5))
    rows = jnp.asarray(random.standard_normal(problem.target.shape), jnp.float32)
    push = problem.negativity_weight * jnp.minimum(rows @ problem.samples, 0) @ problem.samples.T
    step = dataclasses.replace(DescentStep.of(problem), block_rows=256)
    expected = (problem.target - problem.curvature(rows) - push) @ step.inverse_bound
    np.testing.assert_allclose(jax.jit(DescentStep.__call__)(step, rows), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("basis", "weights", "solver"),
    [
        (harmonic_basis(4), ALONE, "admm"),
        (harmonic_basis(4), dataclasses.replace(COUPLED, angular=1e-3, guide=0.3), "nesterov"),
        pytest.param(linear_basis(3, 4), EXACT, "newton", marks=pytest.mark.slow),
    ],
)
def test_the_tuned_kernels_find_the_minimum_of_the_composed_objective(basis, weights, solver):
    task, random = task_in(basis), np.random.default_rng(0)
    if weights.guide:
        factors = {name: 1 + random.random(6) for name in ("l2", "spatial", "angular")}
        guide = random.integers(0, 2**16, (6, basis.samples.shape[1]), np.uint16)
        task = dataclasses.replace(task, factors=factors, guide=guide)
    # Newton's method stops about five tolerances from the minimum.
    stopping = Stopping(tolerance=1e-4 if solver == "newton" else 2e-5, max_iterations=2000)
    tuned, composed = (
        deconvolve(task, weights, stopping, solver),
        deconvolve_from_parts(task, weights),
    )
    assert composed.converged
    assert np.linalg.norm(tuned.value - composed.value[MASK]) < 3e-3 * np.linalg.norm(tuned.value)
