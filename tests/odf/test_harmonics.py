import jax.numpy as jnp
import numpy as np
import pytest
from dipy.core.sphere import Sphere
from dipy.reconst.shm import real_sh_tournier

from jmr import odf
from jmr.numerics import adjoint_mismatch
from jmr.odf.sphere.directions import hemisphere, quadrature, spiral_directions
from jmr.odf.sphere.harmonics import zonal_harmonics


def test_the_basis_is_dipys_tournier07():
    sphere = Sphere(xyz=spiral_directions(50))
    expected, *_ = real_sh_tournier(12, sphere.theta, sphere.phi, legacy=False)
    np.testing.assert_allclose(odf.spherical_harmonics(sphere.vertices, 12), expected, atol=1e-10)


def test_the_icosahedron_has_the_thesiss_246_directions():
    assert hemisphere(7).shape == (246, 3)


def test_convolution_equals_the_integral_over_the_sphere_and_has_an_adjoint():
    coefficients, response = (
        np.random.default_rng(0).standard_normal(45),
        np.array([5, -2, 1, -0.3]),
    )
    directions, (points, weights) = spiral_directions(20), quadrature(16)
    kernel = zonal_harmonics(directions @ points.T, 6) @ response
    expected = kernel @ (weights * (odf.spherical_harmonics(points, 8) @ coefficients))
    matrix = odf.convolution_matrix(directions, response[None], 8)
    np.testing.assert_allclose(odf.diffusion_signal(matrix, coefficients), expected, atol=1e-5)
    assert adjoint_mismatch(lambda f: odf.diffusion_signal(matrix, f), jnp.zeros((7, 45))) < 1e-5


@pytest.mark.parametrize("lmax", [4, 8, 12])
def test_peaks_of_two_perpendicular_fibres(lmax):
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((40, 3, 3)))[0][:, :2]
    coefficients = (odf.spherical_harmonics(axes, lmax) * [[1.0], [0.6]]).sum(axis=1)
    peaks = odf.find_peaks(coefficients, relative_threshold=0.4)
    heights = (odf.spherical_harmonics(axes, lmax) * coefficients[:, None]).sum(axis=-1)
    np.testing.assert_allclose(np.abs((peaks[:, :2] * axes).sum(axis=-1)), heights, rtol=1e-4)
    assert odf.angular_errors_deg(peaks, axes).max() < 0.1
    assert not peaks[:, 2].any()


def test_peaks_in_the_mirror_planes_of_the_grid_are_found_and_a_round_odf_has_none():
    axes = np.array([[0.8, 0, 0.6], [0, 1, 0]])
    coefficients = [1.0, 0.6] @ odf.spherical_harmonics(axes, 8)
    peaks = odf.find_peaks(np.stack([coefficients, np.eye(45)[0]]), relative_threshold=0.4)
    assert odf.angular_errors_deg(peaks[:1], axes[None]).max() < 0.1
    assert not peaks[0, 2].any()
    assert not peaks[1].any()
