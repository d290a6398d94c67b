import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.mrai import assembled
from jmr import numerics, pulse
from jmr.numerics import adjoint_mismatch
from jmr.pulse.mrai import advection
from jmr.pulse.mrai import inversion as mrai

pytestmark = pytest.mark.usefixtures("float64", "quick_compilation")
SHAPE, SIZE_MM = (6, 6, 6), np.array([1.0, 1.5, 2.0])
ORDERS = {
    "ascending": [0, 1, 2, 3, 4, 5],
    "descending": [5, 4, 3, 2, 1, 0],
    "interleaved": [0, 3, 1, 4, 2, 5],
    "multiband": [0, 4, 2] * 2,
}
advect = jax.jit(pulse.advect, static_argnums=3)


def acquisition(order="interleaved", axis=2):
    return pulse.EpiAcquisition(SIZE_MM, 0.6, 0.1 * np.array(ORDERS[order]), axis)


def random_unknowns(speed_mm_s, shape=SHAPE, seed=0):
    random = np.random.default_rng(seed)
    return speed_mm_s * random.standard_normal((3, *shape)), random.standard_normal(shape)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("order", ORDERS)
def test_a_moving_ramp_is_exact_for_any_slice_timing(order, axis):
    scan, slope, velocity = acquisition(order, axis), np.array([1, -2, 0.7]), [0.2, 0.1, -0.3]
    index = np.indices(SHAPE)
    time_s = scan.slice_times_s[index[axis]] + 0.6 * np.arange(4)[:, None, None, None]
    exact = np.tensordot(slope * SIZE_MM, index, 1) - slope @ velocity * time_s
    field = np.broadcast_to(np.reshape(velocity, (3, 1, 1, 1)), (3, *SHAPE))
    np.testing.assert_allclose(advect(scan, field, exact[0], 4), exact, atol=1e-8)


@pytest.mark.parametrize(
    ("shape", "axis", "frames", "speed_mm_s"),
    [
        (SHAPE, 2, 4, 0.6),
        ((6, 1, 5), 0, 2, 0.1),
        pytest.param((3, 6, 2), 1, 15, 0.05, marks=pytest.mark.slow),
    ],
)
def test_model_derivative_and_adjoint_match_the_assembled_matrices(shape, axis, frames, speed_mm_s):
    scan, point = acquisition(axis=axis), random_unknowns(speed_mm_s, shape)
    change, probe = (
        random_unknowns(1, shape, seed=1),
        np.random.default_rng(2).random((frames, *shape)),
    )

    @jax.jit
    def ours(point):
        series, derivative = jax.linearize(lambda *x: pulse.advect(scan, *x, frames), *point)
        return series, derivative(*change), *jax.linear_transpose(derivative, *point)(probe)

    def flat(velocity, first):
        return velocity.reshape(3, -1), first.ravel()

    oracle = assembled.Linearisation(
        assembled.differences(scan, shape, frames), *flat(*point), 1e-12
    )
    expected = oracle.series, oracle.derivative(*flat(*change)), *oracle.adjoint(probe.ravel())
    for found, wanted in zip(ours(point), expected, strict=True):
        np.testing.assert_allclose(np.ravel(found), wanted.ravel(), atol=1e-7 * abs(wanted).max())


def test_the_hand_written_transpose():
    stencils = advection.transport_stencils(acquisition(), jnp.asarray(random_unknowns(1)[0]))
    flipped = advection.flipped_stencils(stencils)
    mismatch = adjoint_mismatch(
        jax.jit(lambda steps: advection.step_equations(stencils, steps)),
        jnp.zeros((3, 216)),
        jax.jit(lambda steps: advection.step_equations_transposed(flipped, steps)),
    )
    assert mismatch < 1e-12


def test_a_whole_step_matches_the_papers_way():
    with jax.enable_x64(False):
        scan = pulse.EpiAcquisition(np.ones(3), 0.1, np.arange(6) / 60)
        series, everywhere = np.random.default_rng(3).random((*SHAPE, 4)), np.ones(SHAPE, bool)
        settings = pulse.PulseSettings(inner_product="diagonal", max_iterations=1)
        forward, data, _ = mrai.mrai_equation(series, scan, settings, everywhere, everywhere)
        velocity, first = random_unknowns(0.3)
        parts = {
            "penalty": numerics.l1(0.02),
            "solver": mrai.mrai_solver(settings, forward.mask, 0),
        }
        found = numerics.invert_with_progress(forward, data, (velocity, first), **parts).value
        assert found[0].dtype == jnp.float32
    matrices, data = assembled.differences(scan, SHAPE, 4), np.moveaxis(series, -1, 0)
    expected = assembled.steepest_step(
        matrices, data, velocity.reshape(3, -1), first.ravel(), 0.02, 1e-10
    )
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(np.ravel(ours), theirs.ravel(), atol=5e-4)


def test_the_metrics_are_symmetric():
    example = jnp.zeros((3, 21, 6, 5)), jnp.zeros((21, 6, 5))
    for metric in (mrai.DiagonalMetric(), mrai.WaveletMetric(0.5, jnp.ones((21, 6, 5)))):
        compiled = jax.jit(metric.__call__)
        assert adjoint_mismatch(compiled, example, compiled) < 1e-12


def test_the_divergence_penalty_sees_only_sources():
    x, y, z = np.indices(SHAPE) * SIZE_MM.reshape(3, 1, 1, 1)
    penalty = pulse.divergence_penalty(SIZE_MM)
    assert penalty(jnp.stack([x + y, z - y, x])) == pytest.approx(0, abs=1e-20)
    assert penalty(jnp.stack([x, 2 * y, x])) == pytest.approx(5**3 * 3**2 / 2)
