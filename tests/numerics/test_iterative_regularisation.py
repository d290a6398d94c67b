import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.tree_util import Partial

from jmr import FitError
from jmr.numerics import Status
from jmr.numerics.penalties.entrywise import shrink
from jmr.numerics.solvers.iterative_regularisation import InverseProblem, regularised_descent

pytestmark = pytest.mark.usefixtures("float64", "quick_compilation")
RANDOM = np.random.default_rng(0)
MATRIX, TRUTH = RANDOM.standard_normal((30, 12)) * np.geomspace(1, 0.1, 12), RANDOM.random(12)


def solve(matrix=MATRIX, data=MATRIX @ TRUTH, problem=None, max_iterations=5000, **options):
    whole = InverseProblem(Partial(jnp.matmul, matrix), jnp.asarray(data), **problem or {})
    start = jnp.zeros(matrix.shape[1])
    return regularised_descent(whole, start, max_iterations=max_iterations, **options)


@pytest.mark.parametrize("power", [1, 1.01, 1.2, 1.5, 2])
def test_shrinkage_minimises_its_objective(power):
    values, thresholds = np.array([3, -0.2, -1, 0, 40, 0.5]), np.array([0.5, 0.5, 0, 1, 9, 1e-3])
    expected = [
        scipy.optimize.minimize_scalar(
            lambda x, v=v, t=t: (x - v) ** 2 / 2 + t * abs(x) ** power / power,
            bounds=(-50, 50),
            options={"xatol": 1e-10},
        ).x
        for v, t in zip(values, thresholds, strict=True)
    ]
    np.testing.assert_allclose(shrink(jnp.asarray(values), thresholds, power), expected, atol=1e-6)


def test_each_scheme_stops_at_the_noise_and_is_faster_than_the_one_before():
    fits = [solve(scheme=s, noise_norm=0.01) for s in ("landweber", "steepest", "nesterov")]
    for fit in fits:
        assert fit.history[-1] <= 0.01 < min(fit.history[:-1])
        np.testing.assert_allclose(fit.value, TRUTH, atol=0.04)
    assert fits[0].iterations > fits[1].iterations > fits[2].iterations


def test_weighted_shrinkage_of_power_two_is_ridge_regression():
    weights = np.linspace(0.1, 2, 12)
    fit = solve(
        problem={"shrinkage": weights, "power": 2.0}, scheme="landweber", max_iterations=2000
    )
    expected = np.linalg.solve(MATRIX.T @ MATRIX + np.diag(weights), MATRIX.T @ MATRIX @ TRUTH)
    np.testing.assert_allclose(fit.value, expected, atol=1e-6)
    assert fit.status == Status.ITERATION_LIMIT


def test_the_metric_picks_the_solution_of_least_norm_in_it():
    wide, inverse = MATRIX[:5], np.linspace(1, 4, 12)
    metric = {"inverse_metric": Partial(jnp.multiply, inverse)}
    fit = solve(wide, wide @ TRUTH, metric, noise_norm=1e-8)
    expected = inverse * (wide.T @ np.linalg.solve(wide * inverse @ wide.T, wide @ TRUTH))
    np.testing.assert_allclose(fit.value, expected, atol=1e-6)


def test_the_residual_rule_stops_where_the_noise_cannot_be_reached():
    data = MATRIX @ TRUTH + np.random.default_rng(1).standard_normal(30)
    fit = solve(data=data, noise_norm=1e-3, patience=10)
    assert fit.converged
    assert min(fit.history) == pytest.approx(np.linalg.lstsq(MATRIX, data)[1][0] ** 0.5, rel=1e-3)


def test_a_model_that_fails_is_an_error():
    with pytest.raises(FitError, match="could not be evaluated"):
        solve(MATRIX * np.nan)
