import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
import scipy.optimize

from jmr import numerics
from jmr.numerics import invert
from jmr.numerics.penalties.spatial import Differences, WaveletDetails

pytestmark = pytest.mark.usefixtures("float64", "quick_compilation")


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def denoised(data, penalty):
    fit = invert(lambda x: x, data, jax.tree.map(np.zeros_like, data), penalty=penalty)
    assert fit.converged
    return fit.value


def test_penalties_add_scale_and_chain_with_plain_functions():
    x = jnp.array([3.0, -4.0])
    mixed = jnp.sum + np.float64(2) * (numerics.l1() + numerics.squared_norm().of(jnp.diff)) * 3
    assert mixed(x) == pytest.approx(-1 + 6 * (7 + 49 / 2))
    assert sum([numerics.l1().of(jnp.diff).of(jnp.square), numerics.l1(power=2)])(x) == 7 + 12.5
    assert [numerics.between(-5, high)(x) for high in (3, 2)] == [0, np.inf]


def test_bounds_may_differ_by_leaf_and_by_entry():
    data = {"a": np.array([-1.0, 0.5, 3]), "b": np.array([-1.0, 3])}
    found = denoised(
        data, numerics.between({"a": 0, "b": -np.inf}, {"a": 1, "b": np.array([5, 2])})
    )
    np.testing.assert_allclose(np.r_[found["a"], found["b"]], [0, 0.5, 1, -1, 2], atol=1e-9)


def test_a_bounded_lasso_with_a_smooth_term_is_scipys_minimum():
    matrix, data = normal(20, 8), 3 * normal(20, seed=1)

    def smooth(x):
        return jnp.log(jnp.cosh(x[0] - 1))

    penalty = 2 * numerics.l1() + smooth + numerics.between(0, 0.4)
    fit = invert(lambda x: matrix @ x, data, np.ones(8), penalty=penalty)
    expected = scipy.optimize.minimize(
        lambda x: np.square(matrix @ x - data).sum() / 2 + 2 * x.sum() + np.log(np.cosh(x[0] - 1)),
        np.zeros(8),
        bounds=[(0, 0.4)] * 8,
        tol=1e-14,
    ).x
    np.testing.assert_allclose(fit.value, expected, atol=1e-6)
    assert (fit.value.min(), fit.value.max()) == (0, 0.4)


def test_l1_shrinks_the_size_of_complex_values_and_keeps_their_phase():
    found = denoised(np.array([3 + 4j, 0.3j, 0]), numerics.l1())
    np.testing.assert_allclose(found, [0.8 * (3 + 4j), 0, 0], atol=1e-9)


def test_total_variation_lowers_a_step_as_in_the_analytic_solution():
    step = np.tile(np.r_[np.zeros(4), np.ones(8)], (5, 1))
    expected = np.where(step, 1 - 0.6 / 8, 0.6 / 4)
    np.testing.assert_allclose(
        denoised(step, 0.6 * numerics.total_variation()), expected, atol=1e-6
    )
    assert numerics.total_variation()(jnp.array([[0.0, 3], [4, 4]])) == pytest.approx(5 + 1)


def test_roughness_is_the_quadratic_form_of_the_differences():
    data, differences = normal(9, 2), np.diff(np.eye(9), axis=0)
    expected = np.linalg.solve(np.eye(9) + 3 * differences.T @ differences, data)
    np.testing.assert_allclose(denoised(data, 3 * numerics.roughness([0])), expected, atol=1e-8)


def test_wavelet_shrinkage_is_that_of_pywavelets():
    image = normal(24, 20)
    coarse, *details = pywt.wavedec2(image, "db3", "periodization", 2)
    shrunk = [tuple(pywt.threshold(band, 0.7) for band in level) for level in details]
    expected = pywt.waverec2([coarse, *shrunk], "db3", "periodization")
    np.testing.assert_allclose(denoised(image, 0.7 * numerics.wavelet_l1()), expected, atol=1e-8)


def test_low_rank_lowers_each_blocks_singular_values():
    images = normal(5, 7, 3) + 1j * normal(5, 7, 3, seed=1)
    expected, total = np.zeros_like(images), 0
    for x, y in np.ndindex(2, 2):
        block = np.s_[4 * x : 4 * x + 4, 4 * y : 4 * y + 4]
        left, values, right = np.linalg.svd(images[block].reshape(-1, 3), full_matrices=False)
        expected[block] = (left * np.maximum(values - 3, 0) @ right).reshape(images[block].shape)
        total += 3 * values.sum()
    penalty = 3 * numerics.locally_low_rank(4)
    np.testing.assert_allclose(denoised(images, penalty), expected, atol=1e-8)
    assert penalty(jnp.asarray(images)) == pytest.approx(total)


def test_an_object_with_a_proximal_step_is_a_penalty():
    class UnitBall:
        def __call__(self, x):
            return jnp.where(jnp.linalg.norm(x) <= 1, 0.0, jnp.inf)

        def proximal(self, x, length):
            return x / jnp.maximum(jnp.linalg.norm(x), 1)

    np.testing.assert_allclose(denoised(np.array([3.0, 4]), UnitBall()), [0.6, 0.8], atol=1e-8)


@pytest.mark.parametrize("operator", [Differences(None), WaveletDetails((0, 2))])
def test_adjoints_of_the_penalties_operators(operator):
    assert numerics.adjoint_mismatch(jax.jit(operator), jnp.zeros((11, 2, 5), complex)) < 1e-12


def test_several_tilings_average_their_shrinkages():
    images, penalty = normal(2, 6, 3), 2 * numerics.locally_low_rank((1, 4), tilings=2)
    expected = np.zeros_like(images)
    for row in range(2):
        for block in (np.s_[:4], np.s_[4:], np.s_[:2], np.s_[2:]):
            left, values, right = np.linalg.svd(images[row, block], full_matrices=False)
            expected[row, block] += left * np.maximum(values - 2, 0) @ right / 2
    np.testing.assert_allclose(denoised(images, penalty), expected, atol=1e-8)


def test_normal_equations_lead_to_the_same_minimum_and_misfit():
    matrix, data = normal(9, 4) + 1j * normal(9, 4, seed=1), normal(9, seed=2) + 0j
    normal_equations = numerics.NormalEquations(
        lambda x: matrix.conj().T @ matrix @ x, matrix.conj().T @ data
    )
    fit = numerics.invert(
        lambda x: matrix @ x,
        data,
        np.zeros(4, complex),
        penalty=0.5 * numerics.squared_norm(),
        solver=numerics.Nesterov(),
        normal_equations=normal_equations,
    )
    expected = np.linalg.solve(matrix.conj().T @ matrix + 0.5 * np.eye(4), matrix.conj().T @ data)
    np.testing.assert_allclose(fit.value, expected, atol=1e-7)
    assert fit.residual_norm == pytest.approx(np.linalg.norm(matrix @ expected - data))
