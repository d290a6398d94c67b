import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmr import pulse
from jmr.numerics import adjoint_mismatch
from jmr.pulse.advection import spatial_derivative

pytestmark = pytest.mark.usefixtures("float64")
SHAPE, SIZE_MM = (6, 6, 6), np.array([1.0, 1.5, 2.0])
ORDERS = {"ascending": [0, 1, 2, 3, 4, 5], "interleaved": [0, 3, 1, 4, 2, 5], "tied": [0, 4, 2] * 2}


def acquisition(order="interleaved", axis=2):
    return pulse.EpiAcquisition(SIZE_MM, 0.6, 0.1 * np.array(ORDERS[order]), axis)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("order", ORDERS)
def test_a_moving_ramp_is_exact_for_any_slice_timing(order, axis):
    scan, slope, velocity = (
        acquisition(order, axis),
        np.array([1, -2, 0.7]),
        np.array([0.2, 0.1, -0.3]),
    )
    index = np.indices(SHAPE)
    time_s = scan.slice_times_s[index[axis]] + 0.6 * np.arange(4)[:, None, None, None]
    exact = np.tensordot(slope * SIZE_MM, index, 1) - slope @ velocity * time_s
    field = np.broadcast_to(velocity[:, None, None, None], (3, *SHAPE))
    np.testing.assert_allclose(pulse.advect(scan, field, exact[0], 4), exact, atol=1e-8)


@pytest.mark.parametrize("axis", range(3))
def test_the_derivatives_adjoint(axis):
    example = jnp.zeros((4, *SHAPE))
    assert adjoint_mismatch(lambda x: spatial_derivative(acquisition(), x, axis), example) < 1e-12


def test_the_linearised_model_matches_finite_differences_and_has_an_adjoint():
    random = np.random.default_rng(0)
    point, step = (jnp.asarray(0.1 * random.standard_normal((4, *SHAPE))) for _ in range(2))

    def model(unknowns):
        return pulse.advect(acquisition(), unknowns[:3], unknowns[3], 4)

    _, derivative = jax.linearize(model, point)
    expected = (model(point + 1e-4 * step) - model(point - 1e-4 * step)) / 2e-4
    np.testing.assert_allclose(derivative(step), expected, atol=1e-6)
    assert adjoint_mismatch(derivative, point) < 1e-8
