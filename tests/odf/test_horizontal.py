import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jmr import odf
from jmr.numerics import adjoint_mismatch
from jmr.odf.horizontal import HorizontalPenalty
from jmr.odf.sphere import quadrature

RANDOM = np.random.default_rng(0)
MASK = RANDOM.random((5, 4, 3)) < 0.8
AFFINE = np.eye(4)
AFFINE[:3, :3] = np.linalg.qr(RANDOM.standard_normal((3, 3)))[0] * [0.5, 1, 2]
PENALTY = HorizontalPenalty.on(MASK, AFFINE, 4, int(MASK.sum()))
EXAMPLE = jnp.zeros((MASK.sum(), 15))


def test_the_form_is_the_mean_over_one_sided_differences_on_an_oblique_masked_grid():
    coefficients = RANDOM.standard_normal(EXAMPLE.shape)
    points, weights = quadrature(12)
    values = np.full((7, 6, 5, len(points)), np.nan)
    values[1:-1, 1:-1, 1:-1][MASK] = coefficients @ odf.spherical_harmonics(points, 4).T
    per_voxel = points @ np.linalg.inv(AFFINE[:3, :3]).T
    expected = 0
    for sides in itertools.product((-1, 1), repeat=3):
        steps = [s * np.nan_to_num(np.roll(values, -s, i) - values) for i, s in enumerate(sides)]
        expected += (weights * sum(per_voxel[:, i] * steps[i] for i in range(3)) ** 2).sum() / 8
    found = (coefficients * PENALTY(jnp.asarray(coefficients))).sum()
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_adjoints():
    assert adjoint_mismatch(PENALTY.differences, EXAMPLE) < 1e-5
    assert adjoint_mismatch(PENALTY, EXAMPLE, PENALTY) < 1e-5


def test_the_bound_exceeds_the_form():
    matrix = jax.vmap(PENALTY)(jnp.eye(EXAMPLE.size).reshape(-1, *EXAMPLE.shape))
    gap = np.kron(np.eye(len(EXAMPLE)), PENALTY.bound()) - np.reshape(matrix, (EXAMPLE.size, -1))
    assert np.linalg.eigvalsh(gap).min() > 0
