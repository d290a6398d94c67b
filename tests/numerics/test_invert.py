import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.tree_util import Partial

from jmr import FitError, InputError, numerics
from jmr.numerics import Status, invert

RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.standard_normal((30, 8)) * np.geomspace(1, 0.2, 8)
DATA = MATRIX @ RANDOM.standard_normal(8) + 0.1 * RANDOM.standard_normal(30)
START = np.zeros(8)
TIMES_MS = np.linspace(10, 300, 12)
LINEAR = Partial(jnp.matmul, MATRIX)  # as a pytree, it is compiled once for all tests
SOLVERS = {
    "Lbfgs": numerics.Lbfgs(),
    "Nesterov": numerics.Nesterov(),
    "ConjugateGradients": numerics.ConjugateGradients(),
    "adam": optax.adam(0.1),
}


def decay(tissue):
    return tissue["m0"] * jnp.exp(-TIMES_MS / tissue["t2_ms"])


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_finds_the_ridge_estimate_of_complex_unknowns_in_a_tree(name):
    matrix, data = MATRIX + 1j * MATRIX[::-1], DATA + 1j * np.roll(DATA, 3)

    def forward(x):
        signal = matrix @ jnp.concatenate([x["first"], x["rest"]])
        return [signal[:10], signal[10:]]

    start = {"first": np.zeros(3, complex), "rest": np.zeros(5, complex)}
    parts = {"penalty": 0.5 * numerics.squared_norm(), "solver": SOLVERS[name]}
    fit = invert(forward, [data[:10], data[10:]], start, **parts)
    normal = matrix.conj().T @ matrix + 0.5 * np.eye(8)
    expected = np.linalg.solve(normal, matrix.conj().T @ data)
    assert fit.status is Status.CONVERGED
    np.testing.assert_allclose(np.r_[fit.value["first"], fit.value["rest"]], expected, atol=1e-4)
    assert fit.residual_norm == pytest.approx(np.linalg.norm(matrix @ expected - data), rel=1e-4)


def test_conjugate_gradients_need_one_step_for_each_unknown(float64):
    fit = invert(LINEAR, DATA, START, solver=numerics.ConjugateGradients(max_iterations=8))
    assert fit.status is Status.ITERATION_LIMIT
    np.testing.assert_allclose(fit.value, np.linalg.lstsq(MATRIX, DATA)[0], atol=1e-8)


def test_an_optax_line_search_gets_what_it_asks_for():
    optimiser = optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20))
    fit = invert(LINEAR, DATA, START, solver=optimiser)
    np.testing.assert_allclose(fit.value, np.linalg.lstsq(MATRIX, DATA)[0], atol=1e-2)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_no_step_size_is_needed_on_any_scale(unit):
    forward = Partial(jnp.matmul, unit * MATRIX)
    free, bound = (invert(forward, DATA, START, penalty=p) for p in (None, numerics.non_negative()))
    np.testing.assert_allclose(unit * free.value, np.linalg.lstsq(MATRIX, DATA)[0], atol=1e-4)
    np.testing.assert_allclose(unit * bound.value, scipy.optimize.nnls(MATRIX, DATA)[0], atol=1e-4)
    assert (bound.value == 0).any()


def test_nesterov_recovers_from_a_start_where_the_model_is_a_million_times_steeper():
    def growth(x):
        return x[0] * jnp.exp(x[1] * TIMES_MS / 100)

    fit = invert(growth, growth(np.array([1, -1.0])), np.array([3, 2]), solver=numerics.Nesterov())
    np.testing.assert_allclose(fit.value, [1, -1], atol=1e-4)


def test_unknowns_of_unlike_size_are_found_or_not_called_converged():
    def forward(x):
        return x[0] * jnp.exp(-TIMES_MS / x[1])

    data, start = forward(np.array([1e-2, 900.0])), np.array([2e-2, 500.0])
    np.testing.assert_allclose(invert(forward, data, start).value, [1e-2, 900], rtol=1e-3)
    assert not invert(forward, data, start, solver=numerics.Nesterov(max_iterations=200)).converged


@pytest.mark.parametrize("voxels", [1, 40])
def test_lbfgs_bridges_units_and_needs_only_a_models_reverse_derivative(voxels):
    b_values = np.array([[0], [300], [1000], [2000]])

    @jax.custom_vjp
    def exponential(x):
        return jnp.exp(x)

    exponential.defvjp(lambda x: (jnp.exp(x), jnp.exp(x)), lambda value, slope: (value * slope,))

    def forward(x):
        return x[0][None] * exponential(-b_values * x[1][None])

    truth = (np.linspace(1e4, 2e4, voxels), np.linspace(7e-4, 1.5e-3, voxels))
    fit = invert(forward, forward(truth), (np.full(voxels, 5e3), np.full(voxels, 1e-3)))
    assert fit.converged
    np.testing.assert_allclose(fit.value, truth, rtol=1e-3)


@pytest.mark.parametrize("name", ["Lbfgs", "ConjugateGradients", "Nesterov"])
def test_rounding_keeps_no_noisy_voxel_circling_around_its_minimum(name):
    def forward(x):
        return x[0] * jnp.exp(-x[1] * TIMES_MS / 100)

    voxels = np.random.default_rng(1).normal(forward([1.0, 1.2]), 0.02, (300, 12))
    fits = jax.vmap(lambda y: invert(forward, y, np.array([0.5, 2]), solver=SOLVERS[name]))(voxels)
    assert fits.converged.all() and fits.iterations.max() < 200


def test_total_variation_converges_on_undersampled_k_space():
    x, y = np.meshgrid(*2 * [np.linspace(-1, 1, 64)])
    image, random = (np.hypot(x, y) < 0.8) * (1 + 0.3 * x), np.random.default_rng(0)
    lines = (np.abs(np.fft.fftfreq(64)) < 0.06) | (random.random(64) < 0.3)

    def forward(image):
        return jnp.fft.fft2(image, norm="ortho")[lines]

    data = forward(image + 0.05 * random.standard_normal(image.shape))
    fit = invert(forward, data, 0 * image, penalty=0.03 * numerics.total_variation())
    assert fit.converged and fit.iterations < 500
    assert np.abs(fit.value - image).mean() < 0.02


def test_under_jit_and_vmap_each_voxel_has_its_own_fit_and_status():
    t2_ms = np.array([40.0, 80, 120])
    data = 2 * np.exp(-TIMES_MS / t2_ms[:, None])
    data[1, 3] = np.nan

    @jax.jit
    @jax.vmap
    def fit_voxel(signal):
        fit = invert(decay, signal, {"m0": 1, "t2_ms": 60})
        return fit, fit.status

    fit, status = fit_voxel(data)
    np.testing.assert_allclose(fit.value["t2_ms"], [40, np.nan, 120], rtol=1e-4)
    assert (status == Status.NOT_FINITE).tolist() == [False, True, False]
    assert (fit.status != Status.CONVERGED).tolist() == [False, True, False]
    assert fit.converged.tolist() == [True, False, True]
    assert "not finite" in repr(status)


@pytest.mark.parametrize("name", ["Nesterov", "ConjugateGradients", "adam"])
def test_a_model_that_gives_nan_shows_in_the_status(name):
    fit = invert(jnp.log, np.ones(3), -np.ones(3), solver=SOLVERS[name])
    assert fit.status is Status.NOT_FINITE
    assert np.isnan(fit.value).all()


def test_a_closure_that_has_changed_is_not_answered_from_a_cache():
    def forward(x):
        return gain * x

    found = []
    for gain in (2.0, 4.0):  # noqa: B007
        found.append(invert(forward, 8.0, 0.0, solver=numerics.Nesterov()).value)
    np.testing.assert_allclose(found, [4, 2], rtol=1e-5)


@pytest.mark.parametrize("solver", [numerics.ConjugateGradients, numerics.Landweber])
def test_a_solve_stops_at_the_noise_and_progress_changes_nothing(solver):
    level, steps = 1.05 * np.linalg.lstsq(MATRIX, DATA)[1][0] ** 0.5, []
    parts = {"solver": solver(noise_norm=level)}
    whole = invert(LINEAR, DATA, START, **parts)
    watched = numerics.invert_with_progress(LINEAR, DATA, START, **parts, on_step=steps.append)
    assert watched.history[-1] <= level < min(watched.history[:-1])
    assert steps == list(range(1, whole.iterations + 1))
    assert whole.status is watched.status is Status.CONVERGED
    np.testing.assert_allclose(whole.value, watched.value, atol=1e-5)


def test_with_progress_a_breakdown_is_an_error():
    with pytest.raises(FitError, match="could not be evaluated"):
        numerics.invert_with_progress(jnp.log, np.ones(3), -np.ones(3), solver=optax.sgd(0.1))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {"data": DATA[:, None]},
            r"gives the shape \(30,\), but the data have the shape \(30, 1\)",
        ),
        ({"data": (DATA,)}, "gives the shape"),
        ({"data": DATA + 1j}, "data are complex"),
        ({"data": np.r_[np.nan, DATA[1:]]}, "In the data, 1 of 30 values are NaN"),
        ({"start": {"m0": np.inf}}, r"In the start\['m0'\]"),
        ({"start": None}, "no numbers in the start"),
        ({"penalty": jnp.abs}, "one real number"),
        ({"penalty": 0.1}, "must be a function"),
        ({"penalty": numerics.l1(np.ones(3))}, "do not suit the unknowns"),
        ({"penalty": numerics.total_variation([1])}, "is no image"),
        ({"penalty": numerics.non_negative(), "start": START + 0j}, "Complex values"),
        ({"penalty": numerics.l1(), "solver": numerics.Lbfgs()}, "Lbfgs needs a smooth penalty"),
        ({"penalty": numerics.l1(), "solver": optax.adam(1)}, "Optax needs a smooth penalty"),
        ({"solver": "nesterov"}, "is no solver"),
        ({"solver": numerics.Nesterov}, "is no solver"),
    ],
)
def test_a_faulty_problem_is_refused_with_its_cause(changes, cause):
    with pytest.raises(InputError, match=cause):
        invert(**{"forward": LINEAR, "data": DATA, "start": START} | changes)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: -1 * numerics.l1(), "not be negative"),
        (lambda: numerics.l1([1.0, np.nan]), "must be finite"),
        (lambda: np.ones(3) * numerics.l1(), "must be one number"),
        (lambda: numerics.l1(power=0.5), "between 1 and 2"),
        (lambda: numerics.between(1, 0), "above the highest"),
        (lambda: numerics.Nesterov(tolerance=-1), "tolerance must not be negative"),
        (lambda: numerics.Landweber("fast"), "scheme must be one of"),
    ],
)
def test_a_faulty_part_is_refused_when_it_is_built(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
