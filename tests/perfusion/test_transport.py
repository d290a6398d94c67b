import jax.numpy as jnp
import numpy as np

from jmr import perfusion
from jmr.numerics import adjoint_mismatch


def test_a_gaussian_drifts_and_spreads_as_in_the_analytic_solution():
    shape, size_mm, velocity, diffusivity = (
        (36, 30, 26),
        np.array([1, 1.2, 1.4]),
        np.array([0.5, -0.3, 0.2]),
        0.2,
    )
    offset_mm = (np.moveaxis(np.indices(shape), 0, -1) - np.divide(shape, 2)) * size_mm

    def exact(time_s):
        variance = 9 + 2 * diffusivity * time_s
        distance2 = np.square(offset_mm - velocity * time_s).sum(axis=-1)
        return (9 / variance) ** 1.5 * np.exp(-distance2 / (2 * variance))

    series = np.stack([exact(2.0 * frame) for frame in range(5)])
    grid = perfusion.TracerGrid(np.ones(shape, bool), size_mm, 2.0)
    field = np.broadcast_to(velocity[:, None, None, None], (3, *shape))
    predicted = perfusion.transport_tracer(grid, field, np.full(shape, diffusivity), series)
    np.testing.assert_allclose(predicted, series, atol=4e-3)


def test_the_adjoint_within_an_irregular_mask(float64):
    random = np.random.default_rng(0)
    grid = perfusion.TracerGrid(random.random((9, 8, 7)) < 0.95, np.ones(3), 1.0)
    velocity, diffusivity = (
        random.uniform(-0.3, 0.3, (3, 9, 8, 7)),
        random.uniform(0, 0.1, (9, 8, 7)),
    )

    def model(series):
        return perfusion.transport_tracer(grid, velocity, diffusivity, series, 2)

    assert adjoint_mismatch(model, jnp.zeros((3, 9, 8, 7))) < 1e-12
