import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from jmr.numerics import nnls
from jmr.numerics.compute.small_systems import solve_non_negative


def scipy_residuals(matrix, targets):
    return np.array([scipy.optimize.nnls(matrix, y, maxiter=10_000)[1] for y in targets])


def decays(count, snr):
    random = np.random.default_rng(0)
    times = 8.0 * np.arange(1, 49)
    t2 = random.uniform([15, 60, 500], [30, 100, 2000], (count, 3))
    clean = (random.dirichlet([2, 12, 1], count)[..., None] * np.exp(-times / t2[..., None])).sum(1)
    matrix = np.exp(-times[:, None] / np.geomspace(10, 5000, 141))
    return matrix, clean + random.standard_normal(clean.shape) / snr


@pytest.mark.parametrize("snr", [20, 200, 10_000])
def test_residuals_equal_scipys_on_nearly_parallel_columns(snr):
    matrix, targets = decays(2500, snr)
    fit = nnls(matrix, targets)
    assert fit.weights.data.min() > 0
    np.testing.assert_allclose(fit.residual_norm, scipy_residuals(matrix, targets), rtol=1e-6)
    recomputed = np.linalg.norm(fit.weights @ matrix.T - targets, axis=1)
    np.testing.assert_allclose(fit.residual_norm, recomputed, rtol=1e-9)


def test_float32_comes_close():
    matrix, targets = decays(500, 200)
    excess = nnls(matrix.astype(np.float32), targets).residual_norm / scipy_residuals(
        matrix, targets
    )
    assert np.median(excess) < 1.001
    assert excess.max() < 1.05


def test_solutions_with_more_columns_than_the_first_capacity_are_whole():
    random = np.random.default_rng(1)
    matrix, truth = random.standard_normal((30, 24)), random.uniform(0.5, 1, (5, 24))
    np.testing.assert_allclose(nnls(matrix, truth @ matrix.T).weights.toarray(), truth, rtol=1e-8)


def test_each_target_uses_its_groups_matrix():
    random = np.random.default_rng(2)
    matrices, targets = random.standard_normal((4, 12, 6)), random.standard_normal((40, 12))
    group = random.choice([0, 1, 3], 40)
    expected = [scipy.optimize.nnls(matrices[g], y)[0] for g, y in zip(group, targets, strict=True)]
    np.testing.assert_allclose(
        nnls(matrices, targets, group).weights.toarray(), expected, atol=1e-9
    )


@given(
    st.integers(1, 14), st.integers(2, 20), st.integers(0, 999), st.sampled_from([1e-12, 1, 1e9])
)
def test_any_shape_and_scale_with_zero_and_repeated_columns(rows, columns, seed, scale):
    random = np.random.default_rng(seed)
    matrix, targets = random.standard_normal((rows, columns)), random.standard_normal((9, rows))
    matrix[:, 0], matrix[:, -1], targets[0] = 0, matrix[:, 1], 0
    residuals = nnls(matrix / scale, targets * scale).residual_norm / scale
    np.testing.assert_allclose(
        residuals, scipy_residuals(matrix[:, 1:-1] if columns > 2 else matrix, targets), atol=1e-6
    )


def test_nan_is_refused():
    with pytest.raises(ValueError, match="finite"):
        nnls(np.eye(2), np.array([[1, np.nan]]))


def test_a_handful_of_non_negative_unknowns_equal_scipys():
    random = np.random.default_rng(0)
    matrices = random.normal(size=(200, 9, 4)) * [1, 10, 0.1, 1]
    targets = random.normal(size=(200, 9))
    expected = [scipy.optimize.nnls(*own)[0] for own in zip(matrices, targets, strict=True)]
    normal = (
        np.einsum("lmi,lmj->ijl", matrices, matrices),
        np.einsum("lmi,lm->il", matrices, targets),
    )
    np.testing.assert_allclose(jax.jit(solve_non_negative)(*normal).T, expected, atol=1e-4)
