import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmr.numerics import adjoint, adjoint_mismatch
from jmr.numerics.operators.stencils import cell_divergence, curl, shifted

pytestmark = pytest.mark.usefixtures("float64", "quick_compilation")
SPACING = np.array([1.0, 1.5, 0.7])


def normal(*shape, seed=0):
    return jnp.asarray(np.random.default_rng(seed).standard_normal(shape))


@pytest.mark.parametrize(
    ("operator", "shape"),
    [
        (lambda x: shifted(x, -2, 1), (4, 5)),
        (lambda x: curl(x, jnp.asarray(SPACING)), (3, 5, 6, 7)),
        (lambda x: cell_divergence(x, jnp.asarray(SPACING)), (3, 5, 6, 7)),
        (lambda x: cell_divergence(x, jnp.asarray(SPACING)), (3, 5, 6, 1)),
    ],
)
def test_adjoints(operator, shape):
    assert adjoint_mismatch(jax.jit(operator), jnp.zeros(shape)) < 1e-12


def test_the_adjoint_test_notices_a_wrong_adjoint_and_a_map_that_is_not_linear():
    assert adjoint_mismatch(jnp.cumsum, jnp.zeros(20), jnp.cumsum) > 0.01
    assert adjoint_mismatch(lambda x: x + 1, jnp.zeros(20)) > 0.01


def test_a_complex_adjoint_is_the_conjugate_transpose():
    matrix, probe = normal(4, 3) + 1j * normal(4, 3, seed=1), normal(4) * (1 + 2j)
    found = adjoint(lambda x: matrix @ x, jnp.zeros(3, complex))(probe)
    np.testing.assert_allclose(found, matrix.conj().T @ probe)


def test_curl_and_divergence_of_linear_fields():
    x, y, z = jnp.asarray(np.indices((5, 6, 7)) * SPACING[:, None, None, None])
    spacing = jnp.asarray(SPACING)
    turned = curl(jnp.stack([2 * z, 3 * x, y]), spacing)
    np.testing.assert_allclose(turned.reshape(3, -1).T, np.tile([1, 2, 3], (60, 1)))
    np.testing.assert_allclose(cell_divergence(jnp.stack([x + y, 2 * y, 4 * z]), spacing), 7)
