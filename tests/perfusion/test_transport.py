import jax
import jax.numpy as jnp
import numpy as np

from jmr import perfusion
from jmr.numerics import adjoint_mismatch
from jmr.perfusion.transport.evolution import evolve
from jmr.perfusion.transport.model import Rates, assemble
from jmr.perfusion.transport.piano.model import upwind
from jmr.perfusion.transport.stepping import DORMAND_PRINCE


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


def test_without_transport_a_voxel_fills_and_clears_as_in_the_analytic_solution():
    grid, nothing = (
        perfusion.TracerGrid(np.ones((5, 5, 1), bool), np.ones(3), 2.0),
        np.zeros((5, 5, 1)),
    )
    predicted = perfusion.transport_tracer(
        grid,
        np.stack(3 * [nothing]),
        nothing,
        np.ones((6, 5, 5, 1)),
        clearance_per_s=0.2,
        arriving_per_s=0.6,
    )
    np.testing.assert_allclose(
        predicted[:, 2, 2, 0], 3 - 2 * np.exp(-0.4 * np.arange(6)), rtol=1e-3
    )


def test_the_adjoint_within_an_irregular_mask(float64):
    random = np.random.default_rng(0)
    grid = perfusion.TracerGrid(random.random((9, 8, 7)) < 0.95, np.ones(3), 1.0)
    velocity, diffusivity = (
        random.uniform(-0.3, 0.3, (3, 9, 8, 7)),
        random.uniform(0, 0.1, (9, 8, 7)),
    )

    @jax.jit
    def model(series):
        return perfusion.transport_tracer(
            grid, velocity, diffusivity, series, clearance_per_s=diffusivity
        )

    assert adjoint_mismatch(model, jnp.zeros((3, 9, 8, 7))) < 1e-12


def test_too_few_steps_give_nan_and_not_an_unstable_answer():
    grid, ones = (
        perfusion.TracerGrid(np.ones((5, 5, 1), bool), np.ones(3), 1.0),
        np.ones((3, 5, 5, 1)),
    )
    assert np.isnan(
        perfusion.transport_tracer(grid, 50 * ones, ones[0], ones, most_steps=4)[1:]
    ).all()


def test_upwinding_moves_a_blob_at_the_right_speed_and_smears_it_by_half_a_voxels_worth():
    grid, x = perfusion.TracerGrid(np.ones((60, 1, 1), bool), np.ones(3), 10.0), np.arange(60.0)
    velocity = jnp.zeros((3, 60, 1, 1)).at[0].set(0.8)
    stencil = assemble(
        upwind, grid, Rates(velocity, jnp.full((60, 1, 1), 0.1)), jnp.asarray(grid.mask)
    )
    start = jnp.exp(-((x[None] - 20) ** 2) / 8)

    def evolved(start):
        return evolve(
            stencil,
            start,
            jnp.ones(1, bool),
            jnp.zeros((1, 60)),
            jnp.asarray(50),
            DORMAND_PRINCE,
            50,
        )

    (end,) = evolved(start)
    np.testing.assert_allclose(np.average(x, weights=end), 28, rtol=1e-4)
    np.testing.assert_allclose(np.cov(x, aweights=end, bias=True), 4 + 20 * (0.1 + 0.4), rtol=1e-3)
    assert adjoint_mismatch(evolved, start) < 1e-5
