import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jmr.relax import SpinEchoTrain, echo_amplitudes, exponential_decay


def isochromat_echoes(train, t2_ms, b1, t1_ms, spins=256):
    """Bloch's equations for spins that each crusher fans out over a full turn."""
    crusher = Rotation.from_rotvec(np.outer(2 * np.pi * np.arange(spins) / spins, [0, 0, 1]))

    def wait(state, time_ms):
        decay = np.exp(-time_ms / np.array([t2_ms, t2_ms, t1_ms]))
        return crusher.apply(state) * decay + [0, 0, 1 - decay[2]]

    state = Rotation.from_euler("y", 90 * b1, degrees=True).apply(np.tile([0.0, 0, 1], (spins, 1)))
    echoes = []
    for interval_ms in np.diff(np.asarray(train.echo_times_ms), prepend=0):
        state = wait(state, interval_ms / 2)
        state = Rotation.from_euler("x", train.refocusing_deg * b1, degrees=True).apply(state)
        state = wait(state, interval_ms / 2)
        echoes.append(state[:, 0].mean())
    return echoes


@pytest.mark.parametrize("t2_ms", [12.0, 80.0, 2000.0])
@pytest.mark.parametrize("b1", [0.55, 0.8, 1.15])
@pytest.mark.parametrize("train", [SpinEchoTrain(32, 10.0), SpinEchoTrain(21, 7.0, 12.0, 150.0)])
def test_the_phase_graph_matches_isochromats(train, b1, t2_ms):
    expected = isochromat_echoes(train, t2_ms, b1, 800.0)
    np.testing.assert_allclose(echo_amplitudes(train, t2_ms, b1, 800.0), expected, atol=1e-5)


def test_perfect_pulses_give_an_exponential_under_jit_vmap_and_grad():
    train, t2_ms = SpinEchoTrain(16, 10.0, 14.0), jnp.array([20.0, 90.0])
    times_ms = 14 + 10 * np.arange(16)
    expected = [(times_ms / t2**2 * np.exp(-times_ms / t2)).sum() for t2 in t2_ms.tolist()]
    for model in (echo_amplitudes, exponential_decay):
        slope = jax.grad(lambda train, t2, model=model: model(train, t2).sum(), 1)
        np.testing.assert_allclose(
            jax.jit(jax.vmap(slope, (None, 0)))(train, t2_ms), expected, 1e-5
        )
