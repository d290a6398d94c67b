import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft

from jmr.numerics import adjoint_mismatch
from jmr.perfusion.transport.evolution import evolve
from jmr.perfusion.transport.piano.optimisers import SmoothAdam
from jmr.perfusion.transport.potential.cosines import cosine_synthesis
from jmr.perfusion.transport.stepping import DORMAND_PRINCE, RUNGE_KUTTA_4, Stencil, Stepper, middle

pytestmark = pytest.mark.usefixtures("float64")
OFFSETS = (0, 1, -1, 7, -12)


def normal(*shape, seed=0):
    return jnp.asarray(np.random.default_rng(seed).standard_normal(shape))


@pytest.mark.parametrize("divisors", [RUNGE_KUTTA_4, DORMAND_PRINCE])
def test_evolution_follows_the_matrix_exponential_and_its_gradient(divisors):
    weights, states, forcing = 0.3 * normal(5, 40), normal(4, 40, seed=1), normal(4, 40, seed=2)
    fresh = [True, False, True, False]
    restarts = jnp.array(fresh)
    durations, steps = np.array([1, 0.3, 0.6, 1]), jnp.array([30, 10, 20, 32])

    def by_stencil(weights, states, forcing):
        stencil = Stencil(tuple(weights), OFFSETS)
        return evolve(stencil, states, restarts, forcing, steps, divisors, 32, durations)

    def by_exponential(weights, states, forcing):
        matrix = sum(w[:, None] * jnp.eye(40, k=k) for w, k in zip(weights, OFFSETS, strict=True))
        generator = jnp.pad(jnp.hstack([matrix, jnp.eye(40)]), ((0, 40), (0, 0)))
        blocks = jax.vmap(lambda duration: jax.scipy.linalg.expm(duration * generator))(durations)
        ends = []
        for state, force, restart, block in zip(states, forcing, fresh, blocks, strict=True):
            ends.append(block[:40] @ jnp.concatenate([state if restart else ends[-1], force]))
        return jnp.stack(ends)

    found, expected = (
        jax.jit(jax.value_and_grad(lambda *a, f=f: jnp.sin(f(*a)).sum(), (0, 1, 2)))(
            weights, states, forcing
        )
        for f in (by_stencil, by_exponential)
    )
    for own, exact in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(own, exact, atol=1e-5)


@pytest.mark.parametrize(("voxels", "margin"), [(40, 12), (200, 48)])
def test_a_step_and_its_transpose_with_either_margin(voxels, margin):
    stepper = Stepper.of(Stencil(tuple(normal(5, voxels)), OFFSETS), RUNGE_KUTTA_4)
    length, force = jnp.array(0.3), stepper.padded(jnp.zeros(voxels))
    assert stepper.margin == margin

    def step(state):
        return stepper.step(state, force, length)

    def transposed(cotangent):
        return sum(middle(own, voxels) for own in stepper.cotangents(cotangent, length))

    assert adjoint_mismatch(step, jnp.zeros(voxels), transposed) < 1e-12
    state = normal(voxels, seed=1)
    looped = stepper.step_in_a_loop(state, force, length)
    np.testing.assert_allclose(step(state), looped, atol=1e-12)


def test_cosine_synthesis_is_scipys_inverse_dct():
    coefficients = normal(2, 5, 6, 7)
    expected = scipy.fft.idctn(np.asarray(coefficients), norm="ortho", axes=(1, 2, 3))
    np.testing.assert_allclose(cosine_synthesis(coefficients), expected, atol=1e-12)
    assert adjoint_mismatch(cosine_synthesis, coefficients) < 1e-12


def test_the_blur_of_pianos_potentials_keeps_a_slope_up_to_the_edge():
    optimiser = SmoothAdam.on((9, 7, 1), np.ones(3))
    knots = optimiser.start(np.random.default_rng(0), (9, 7, 1)).astype(float)
    assert adjoint_mismatch(optimiser.potentials, jnp.asarray(knots)) < 1e-12
    ramp = optimiser.potentials(jnp.asarray(np.indices(knots.shape)[1], float))[0, :, 3, 0]
    np.testing.assert_allclose(np.diff(ramp), np.diff(ramp).mean(), rtol=0.1)
