import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmr import odf
from jmr.numerics import adjoint_mismatch
from jmr.odf.deconvolution.differences import Neighbours
from jmr.odf.deconvolution.horizontal import (
    EdgePreservingPenalty,
    QuadraticPenalty,
    index_gradient,
    spatial_moments,
)
from jmr.odf.sphere.bases import harmonic_basis
from jmr.odf.sphere.directions import quadrature

RANDOM = np.random.default_rng(0)
MASK = RANDOM.random((5, 4, 3)) < 0.8
AFFINE = np.eye(4)
AFFINE[:3, :3] = np.linalg.qr(RANDOM.standard_normal((3, 3)))[0] * [0.5, 1, 2]
BASIS, NEAR = harmonic_basis(4), Neighbours.within(MASK, int(MASK.sum()))
WEIGHTS = RANDOM.random(MASK.sum())
FORM = (BASIS, index_gradient(MASK, AFFINE), 0.7, 0.2)
PENALTY, BOUND = QuadraticPenalty.of(NEAR, WEIGHTS, spatial_moments(*FORM))
ODF, CHANGE = RANDOM.standard_normal((2, MASK.sum(), 15))
EXAMPLE = jnp.asarray(ODF)


def integrand(coefficients, points):
    """0.7(u·∇ψ)² + 0.2|∇ψ|² on the full grid, as the mean over one-sided differences."""
    values = np.full((7, 6, 5, len(points)), np.nan)
    values[1:-1, 1:-1, 1:-1][MASK] = coefficients @ odf.spherical_harmonics(points, 4).T
    total = 0
    for sides in itertools.product((-1, 1), repeat=3):
        steps = [s * np.nan_to_num(np.roll(values, -s, i) - values) for i, s in enumerate(sides)]
        in_world = np.stack(steps, axis=-1) @ np.linalg.inv(AFFINE[:3, :3])
        total += 0.7 * (in_world * points).sum(axis=-1) ** 2 + 0.2 * (in_world**2).sum(axis=-1)
    return total[1:-1, 1:-1, 1:-1][MASK] / 8


def test_the_form_is_the_mean_over_one_sided_differences_on_an_oblique_masked_grid():
    points, areas = quadrature(12)
    expected = WEIGHTS @ integrand(ODF, points) @ areas
    np.testing.assert_allclose((ODF * PENALTY(EXAMPLE)).sum(), expected, rtol=1e-5)


def test_the_edge_preserving_gradient_is_that_of_its_integral():
    def value(coefficients):
        squared_scale = 0.9 * 0.5**2
        root = np.sqrt(1 + integrand(coefficients, BASIS.directions) / squared_scale)
        return 4 * np.pi * WEIGHTS @ (2 * squared_scale * (root - 1)).mean(axis=1)

    penalty, _ = EdgePreservingPenalty.of(NEAR, WEIGHTS, *FORM, 0.5)
    expected = (value(ODF + 1e-5 * CHANGE) - value(ODF - 1e-5 * CHANGE)) / 2e-5
    np.testing.assert_allclose(2 * (CHANGE * penalty(EXAMPLE)).sum(), expected, rtol=1e-3)


@pytest.mark.parametrize("axis", range(3))
def test_adjoints_of_the_differences(axis):
    central, transpose, second = (
        lambda field, method=method: method(field, axis)
        for method in (NEAR.central, NEAR.central_transpose, NEAR.second)
    )
    assert adjoint_mismatch(central, EXAMPLE, transpose) < 1e-5
    assert adjoint_mismatch(second, EXAMPLE, second) < 1e-5


def test_the_form_is_its_own_adjoint_and_below_its_bound():
    assert adjoint_mismatch(PENALTY, EXAMPLE, PENALTY) < 1e-5
    matrix = jax.jit(jax.vmap(lambda x: PENALTY(x)))(jnp.eye(ODF.size).reshape(-1, *ODF.shape))
    gap = np.kron(np.eye(len(ODF)), BOUND) - np.reshape(matrix, (ODF.size, -1))
    assert np.linalg.eigvalsh(gap).min() > 0


def test_a_single_slice_has_no_derivative_across_it():
    assert not index_gradient(MASK[:, :, :1], AFFINE)[2].any()
