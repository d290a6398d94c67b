import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.tree_util import Partial

from jmr import FitError
from jmr.numerics import Status
from jmr.numerics.compute.batching import bucket, map_blocks, map_threads
from jmr.numerics.solvers.fixed_point import iterate
from jmr.numerics.solvers.krylov import solve_near_identity
from jmr.numerics.solvers.quasi_newton import lbfgs
from jmr.odf.solvers.multipliers import accelerated_step

pytestmark = pytest.mark.usefixtures("float64", "quick_compilation")
RANDOM = np.random.default_rng(0)
MATRIX, TARGET = RANDOM.standard_normal((30, 12)), RANDOM.standard_normal(30)
LEAST_SQUARES = np.linalg.lstsq(MATRIX, TARGET)[0]


def accelerated_descent(step, start, **stopping):
    return iterate(accelerated_step, [(step, (start, start.copy(), jnp.zeros(())))], **stopping)


def test_accelerated_descent_reaches_the_least_squares_solution_or_says_it_did_not():
    step = Partial(lambda x: MATRIX.T @ (TARGET - MATRIX @ x) / np.linalg.norm(MATRIX, 2) ** 2)
    fit = accelerated_descent(step, jnp.zeros(12), tolerance=1e-10, max_iterations=500)
    assert fit.converged
    np.testing.assert_allclose(fit.value[0], LEAST_SQUARES, atol=1e-8)
    cut = accelerated_descent(step, jnp.zeros(12), tolerance=1e-10, max_iterations=13)
    assert (cut.status, cut.iterations) == (Status.ITERATION_LIMIT, 13)


def test_divergence_is_an_error():
    with pytest.raises(FitError, match="diverged"):
        accelerated_descent(
            Partial(lambda x: 1e30 * x), jnp.ones(3), tolerance=0, max_iterations=50
        )


def test_lbfgs_follows_rosenbrocks_valley():
    def objective(x):
        return float(scipy.optimize.rosen(np.asarray(x))), jnp.asarray(
            scipy.optimize.rosen_der(np.asarray(x))
        )

    fit = lbfgs(objective, jnp.array([-1.2, 1.0]), tolerance=1e-14, max_iterations=300)
    np.testing.assert_allclose(fit.value, 1, atol=1e-4)


def test_lbfgs_does_not_claim_a_minimum_where_it_is_merely_stuck():
    def walled(point):
        return jnp.where(point[0] > 0, jnp.inf, (point[0] - 3) ** 2), 2 * (point - 3)

    assert lbfgs(walled, jnp.zeros(1), tolerance=1e-6, max_iterations=20).status is Status.STALLED


def test_the_krylov_solve_and_its_gradient_match_a_dense_solve():
    def total(solve, strength):
        return jnp.sin(solve(jnp.eye(12) + strength * MATRIX[:12], jnp.asarray(TARGET[:12]))).sum()

    found = jax.value_and_grad(total, 1)(lambda a, b: solve_near_identity(lambda x: a @ x, b), 0.2)
    np.testing.assert_allclose(found, jax.value_and_grad(total, 1)(jnp.linalg.solve, 0.2))


@pytest.mark.parametrize("strength", [0.01, 0.2])
@pytest.mark.parametrize("scale", [0, 1e-30, 1e30])
def test_the_krylov_solve_keeps_its_accuracy_in_float32_on_any_scale(strength, scale):
    matrix = np.eye(12) + strength * MATRIX[:12]
    operator = Partial(jnp.matmul, jnp.asarray(matrix, jnp.float32))
    found = solve_near_identity(operator, jnp.asarray(scale * TARGET[:12], jnp.float32))
    np.testing.assert_allclose(found, scale * np.linalg.solve(matrix, TARGET[:12]), 0, 2e-3 * scale)


def test_a_failed_krylov_solve_gives_nan():
    assert jnp.isnan(solve_near_identity(lambda x: x.at[0].set(0), jnp.ones(4))).all()


def test_blocks_are_joined_in_order_and_threads_inherit_float64():
    rows = np.arange(50.0)
    np.testing.assert_array_equal(map_blocks(jax.jit(jnp.square), rows, block=16), rows**2)
    assert set(map_threads(lambda _: jnp.zeros(1).dtype.name, range(5))) == {"float64"}


def test_buckets_are_few_and_waste_little():
    sizes = np.arange(100, 10_000)
    buckets = np.array([bucket(int(size)) for size in sizes])
    assert (buckets >= sizes).all()
    assert (buckets / sizes).max() <= 1.25
    assert len(set(buckets)) < 30
