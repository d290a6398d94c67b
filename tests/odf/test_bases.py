import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.reconst.shm import sh_to_sf

from jmr import odf
from jmr.odf.sphere.bases import harmonic_basis, linear_basis
from jmr.odf.sphere.directions import spiral_directions


def test_the_linear_basis_integrates_a_constant_exactly():
    basis = linear_basis(7, 4)
    np.testing.assert_allclose(basis.gram.sum(), 4 * np.pi, rtol=1e-7)
    np.testing.assert_allclose(basis.stiffness.sum(axis=0), 0, atol=1e-10)
    np.testing.assert_allclose(basis.moments.sum(axis=(2, 3)), 4 * np.pi / 3 * np.eye(3), atol=1e-6)


def test_its_matrices_approach_those_of_the_harmonics_at_second_order():
    def errors(subdivisions):
        linear, exact = linear_basis(subdivisions, 4), harmonic_basis(4)
        nodal = odf.spherical_harmonics(linear.directions, 4)
        pairs = [
            (nodal.T @ getattr(linear, name) @ nodal, getattr(exact, name))
            for name in ("gram", "stiffness", "moments")
        ]
        pairs.append((nodal.T @ linear.to_harmonics, np.eye(15)))
        return np.array([np.abs(a - b).max() / np.abs(b).max() for a, b in pairs])

    assert (errors(10) < 0.05).all()
    assert (errors(5) / errors(10) > 3.4).all()


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_dipy_reads_the_export_as_the_same_function_in_the_turned_frame():
    random = np.random.default_rng(0)
    coefficients, axes = random.standard_normal(45), np.linalg.qr(random.standard_normal((3, 3)))[0]
    local = spiral_directions(40)
    theirs = sh_to_sf(odf.to_dipy_basis(coefficients, axes), Sphere(xyz=local), sh_order_max=8)
    np.testing.assert_allclose(theirs, odf.spherical_harmonics(local @ axes.T, 8) @ coefficients)
