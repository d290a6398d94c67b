import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft

from jmr.numerics import adjoint, adjoint_mismatch
from jmr.numerics.cosines import cosine_synthesis
from jmr.numerics.evolution import DORMAND_PRINCE, RUNGE_KUTTA_4, Stencil, evolve
from jmr.numerics.stencils import cell_divergence, curl, shifted

pytestmark = pytest.mark.usefixtures("float64")
SPACING = np.array([1.0, 1.5, 0.7])
OFFSETS = (0, 1, -1, 7, -12)


def normal(*shape, seed=0):
    return jnp.asarray(np.random.default_rng(seed).standard_normal(shape))


@pytest.mark.parametrize(
    ("operator", "shape"),
    [
        (lambda x: shifted(x, -2, 1), (4, 5)),
        (lambda x: curl(x, jnp.asarray(SPACING)), (3, 5, 6, 7)),
        (lambda x: cell_divergence(x, jnp.asarray(SPACING)), (3, 5, 6, 7)),
        (lambda x: cell_divergence(x, jnp.asarray(SPACING)), (3, 5, 6, 1)),
        (cosine_synthesis, (2, 5, 6, 7)),
    ],
)
def test_adjoints(operator, shape):
    assert adjoint_mismatch(operator, jnp.zeros(shape)) < 1e-12


def test_the_adjoint_test_notices_a_wrong_adjoint_and_a_map_that_is_not_linear():
    assert adjoint_mismatch(jnp.cumsum, jnp.zeros(20), jnp.cumsum) > 0.01
    assert adjoint_mismatch(lambda x: x + 1, jnp.zeros(20)) > 0.01


def test_a_complex_adjoint_is_the_conjugate_transpose():
    matrix, probe = normal(4, 3) + 1j * normal(4, 3, seed=1), normal(4) * (1 + 2j)
    found = adjoint(lambda x: matrix @ x, jnp.zeros(3, complex))(probe)
    np.testing.assert_allclose(found, matrix.conj().T @ probe)


@pytest.mark.parametrize("divisors", [RUNGE_KUTTA_4, DORMAND_PRINCE])
def test_evolution_follows_the_matrix_exponential_and_its_gradient(divisors):
    weights, states, forcing = 0.3 * normal(5, 40), normal(4, 40, seed=1), normal(4, 40, seed=2)
    restarts = jnp.array([True, False, True, False])

    def by_stencil(weights, states, forcing):
        stencil = Stencil(tuple(weights), OFFSETS)
        return evolve(stencil, states, restarts, forcing, jnp.asarray(30), divisors, 32)

    def by_exponential(weights, states, forcing):
        matrix = sum(w[:, None] * jnp.eye(40, k=k) for w, k in zip(weights, OFFSETS, strict=True))
        block = jax.scipy.linalg.expm(jnp.pad(jnp.hstack([matrix, jnp.eye(40)]), ((0, 40), (0, 0))))
        ends = []
        for state, force, restart in zip(states, forcing, restarts, strict=True):
            ends.append(block[:40] @ jnp.concatenate([state if restart else ends[-1], force]))
        return jnp.stack(ends)

    found, expected = (
        jax.value_and_grad(lambda *a, f=f: jnp.sin(f(*a)).sum(), (0, 1, 2))(
            weights, states, forcing
        )
        for f in (by_stencil, by_exponential)
    )
    for own, exact in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(own, exact, atol=1e-5)


def test_the_stencils_transpose():
    stencil = Stencil(tuple(normal(5, 40)), OFFSETS)
    assert adjoint_mismatch(stencil, jnp.zeros(40), stencil.transposed()) < 1e-12


def test_curl_and_divergence_of_linear_fields():
    x, y, z = jnp.asarray(np.indices((5, 6, 7)) * SPACING[:, None, None, None])
    spacing = jnp.asarray(SPACING)
    turned = curl(jnp.stack([2 * z, 3 * x, y]), spacing)
    np.testing.assert_allclose(turned.reshape(3, -1).T, np.tile([1, 2, 3], (60, 1)))
    np.testing.assert_allclose(cell_divergence(jnp.stack([x + y, 2 * y, 4 * z]), spacing), 7)


def test_cosine_synthesis_is_scipys_inverse_dct():
    coefficients = normal(2, 5, 6, 7)
    expected = scipy.fft.idctn(np.asarray(coefficients), norm="ortho", axes=(1, 2, 3))
    np.testing.assert_allclose(cosine_synthesis(coefficients), expected, atol=1e-12)
