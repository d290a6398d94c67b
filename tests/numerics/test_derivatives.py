import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jmr import InputError, numerics
from jmr.numerics import cramer_rao, invert
from jmr.numerics.derivatives.minres import minres
from jmr.numerics.operators.adjoints import with_transpose

pytestmark = pytest.mark.usefixtures("float64")
slow = pytest.mark.slow


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


MATRIX, DATA = normal(20, 6), normal(20, seed=1)


def test_a_ridge_estimate_has_the_analytic_derivatives_of_first_and_second_order():
    def by_solver(matrix, data, weight):
        penalty = weight * numerics.squared_norm()
        return invert(lambda x: matrix @ x, data, np.zeros(6), penalty=penalty).value

    def by_formula(matrix, data, weight):
        return jnp.linalg.solve(matrix.T @ matrix + weight * jnp.eye(6), matrix.T @ data)

    def derivatives(solve):
        gradient = jax.grad(lambda *given: jnp.sin(solve(*given)).sum(), (0, 1, 2))
        return jax.jvp(lambda weight: gradient(MATRIX, DATA, weight), (2.0,), (1.0,))

    found, expected = (jax.jit(derivatives, static_argnums=0)(f) for f in (by_solver, by_formula))
    for own, exact in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(own, exact, atol=1e-8)


@pytest.mark.parametrize(
    ("penalty", "dtype"),
    [
        (lambda w: w * numerics.total_variation() + numerics.between(-w, 1.0), float),
        (lambda w: 4 * w * numerics.locally_low_rank(3), complex),
        pytest.param(lambda w: numerics.l1(w) + w * numerics.roughness(), complex, marks=slow),
        pytest.param(lambda w: numerics.l1(w, power=1.5), float, marks=slow),
        pytest.param(lambda w: w * numerics.wavelet_l1(), float, marks=slow),
        pytest.param(lambda w: w * numerics.total_variation().of(jnp.sinh), float, marks=slow),
    ],
)
def test_gradients_through_proximal_steps_match_finite_differences(penalty, dtype):
    image = normal(6, 4) + 1j * normal(6, 4, seed=1) if dtype is complex else normal(6, 4)
    solver = numerics.Nesterov(tolerance=1e-12)

    @jax.jit
    @jax.value_and_grad
    def score(given):
        weight, blur, shift = given
        data = image + shift * normal(6, 4, seed=2)

        def forward(x):
            return x + blur * jnp.roll(x, 1, 0)

        fit = invert(forward, data, 0 * image, penalty=penalty(weight), solver=solver)
        return jnp.abs(fit.value - 1).sum()

    at = np.array([0.3, 0.4, 0.1])
    expected = [(score(at + step)[0] - score(at - step)[0]) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(score(at)[1], expected, rtol=1e-3)


def test_gradients_pass_through_vmap_in_float32_for_unknowns_of_unlike_size():
    times_ms, truth = np.linspace(50, 3000, 10), np.array([[1e-2, 900.0], [2e-2, 1400.0]])

    def recovery(x):
        return x[0] * (1 - 2 * jnp.exp(-times_ms / x[1]))

    def fitted_t1_ms(tissues):
        fits = jax.vmap(lambda x: invert(recovery, recovery(x), np.array([0.01, 1000.0])))(tissues)
        return fits.value[:, 1].sum()

    with jax.enable_x64(False):
        slopes = jax.grad(jax.jit(fitted_t1_ms))(jnp.asarray(truth, jnp.float32))
    np.testing.assert_allclose(slopes * truth / truth[:, 1:], [[0, 1], [0, 1]], atol=1e-4)


def test_a_solve_that_stops_early_refuses_to_be_differentiated():
    def solve(data):
        solver = numerics.ConjugateGradients(noise_norm=4.0)
        return invert(lambda x: MATRIX @ x, data, np.zeros(6), solver=solver).value.sum()

    with pytest.raises(InputError, match="ends at no minimum"):
        jax.grad(solve)(DATA)


def test_minres_solves_an_indefinite_singular_system_and_owns_up_if_there_is_no_solution():
    basis = np.linalg.qr(normal(30, 30))[0]
    matrix = basis * np.r_[np.linspace(-3, 5, 24), np.zeros(6)] @ basis.T
    solve, target = jax.jit(lambda b: minres(lambda x: matrix @ x, b)), matrix @ normal(30)
    np.testing.assert_allclose(solve(target), np.linalg.pinv(matrix, 1e-9) @ target, atol=1e-9)
    assert not solve(0 * target).any()
    assert np.isnan(solve(basis[:, -1] + basis[:, 0])).all()


def test_a_hand_written_transpose_serves_reverse_mode_only():
    def doubled_in_reverse(x):
        return with_transpose(lambda x: MATRIX @ x, lambda y: 2 * y @ MATRIX, x, jnp.zeros(20))

    np.testing.assert_allclose(jax.jacfwd(doubled_in_reverse)(jnp.ones(6)), MATRIX)
    np.testing.assert_allclose(jax.jacrev(doubled_in_reverse)(jnp.ones(6)), 2 * MATRIX)


@pytest.mark.parametrize(("columns", "squared"), [(8, False), (40, True)])
def test_nnls_under_grad_has_scipys_weights_and_their_derivatives(columns, squared):
    given = (normal(20, columns), normal(3, 20, seed=1), 0.1 * normal(3, columns, seed=2) ** 2)
    change = tuple(normal(*part.shape, seed=3) * abs(part) for part in given)

    def by_scipy(matrix, targets, costs):
        if squared:
            pairs = [
                (np.vstack([matrix, c]), np.r_[y, 0]) for y, c in zip(targets, costs, strict=True)
            ]
        else:
            pairs = [(matrix, y) for y in targets - costs @ np.linalg.pinv(matrix)]
        return np.array([scipy.optimize.nnls(*pair)[0] for pair in pairs])

    def score(matrix, targets, costs):
        weights = numerics.nnls(matrix, targets, costs=costs, squared=squared).weights
        return jnp.sin(weights).sum(), weights

    gradient, weights = jax.jit(jax.grad(score, (0, 1, 2), has_aux=True))(*given)
    np.testing.assert_allclose(weights, by_scipy(*given), atol=1e-8)
    for index in range(3):
        moved = (
            [a + s * (k == index) * change[k] for k, a in enumerate(given)] for s in (1e-7, -1e-7)
        )
        ahead, behind = (np.sin(by_scipy(*own)).sum() for own in moved)
        found = (gradient[index] * change[index]).sum()
        assert found == pytest.approx((ahead - behind) / 2e-7, rel=1e-4)


def test_nnls_under_jit_takes_groups_and_marks_a_target_that_holds_nan():
    matrices, targets, group = normal(2, 6, 3), normal(3, 6, seed=1), np.array([1, 0, 1])
    expected = [
        scipy.optimize.nnls(matrices[own], y) for own, y in zip(group, targets, strict=True)
    ]
    targets[2, 0] = np.nan
    fit = jax.jit(numerics.nnls)(matrices, targets, group)
    np.testing.assert_allclose(fit.weights[:2], [own[0] for own in expected[:2]], atol=1e-9)
    np.testing.assert_allclose(fit.residual_norm[:2], [own[1] for own in expected[:2]])
    assert np.isnan(fit.weights[2]).all()
    with pytest.raises(InputError, match=r"shape \(target, 6\)"):
        numerics.nnls(matrices[0], targets[0])


def test_the_bound_of_a_linear_model_is_the_deviation_of_weighted_least_squares():
    noise = np.linspace(0.1, 1, 20)
    expected = np.sqrt(np.diag(np.linalg.inv(MATRIX.T / noise**2 @ MATRIX)))
    found = jax.jit(lambda at: cramer_rao(lambda x: MATRIX @ x, at, noise=noise))(np.ones(6))
    np.testing.assert_allclose(found, expected)


def test_the_bound_on_a_tones_frequency_and_its_gradient_are_the_textbooks():
    def bound(spacing_s):
        def tone(x):
            return x["amplitude"] * jnp.exp(1j * x["rate"] * spacing_s * np.arange(16))

        return cramer_rao(tone, {"amplitude": 2 + 0j, "rate": 1.0}, noise=0.1)["rate"]

    expected = 0.1 / 2 * np.sqrt(12 / (16 * (16**2 - 1))) / 0.5
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(bound))(0.5), [expected, -expected / 0.5])


def test_what_the_data_do_not_determine_has_no_bound():
    def forward(x):
        return x[0] * x[1] * MATRIX[:, 0] + x[2] * MATRIX[:, 1]

    found = jax.jit(lambda at: cramer_rao(forward, at))(np.ones(4))
    assert np.isinf(found).tolist() == [True, True, False, True]
    assert found[2] == pytest.approx(np.linalg.inv(MATRIX[:, :2].T @ MATRIX[:, :2])[1, 1] ** 0.5)
    for noise, cause in ((0.0, "must be positive"), (np.ones(3), "does not suit")):
        with pytest.raises(InputError, match=cause):
            cramer_rao(forward, np.ones(4), noise=noise)
