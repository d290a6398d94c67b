"""The parts of the heartbeat's likelihood, against their definitions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jmr.pulse.selfgating.courses import Courses
from jmr.pulse.selfgating.likelihood import read_phases
from jmr.pulse.selfgating.tracking import interpolated
from jmr.pulse.selfgating.wandering import Grid, markov_chain, posterior


def test_the_posterior_is_the_sum_over_all_paths():
    chain = markov_chain(Grid(1.5, 3, 2))
    logs = np.random.default_rng(0).normal(size=(4, 3))
    step = np.einsum("rpq,rs->rpsq", chain.turn, chain.change).reshape(6, 6)
    first = np.repeat(chain.start, 3) / 3 @ step
    paths = np.array(list(itertools.product(range(6), repeat=4)))
    prior = first[paths[:, 0]] * step[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    weights = prior * np.exp(logs[np.arange(4), paths % 3].sum(axis=1))
    weights /= weights.sum()
    chances, price = posterior(chain, jnp.asarray(logs, jnp.float32))
    expected = [np.bincount(own % 3, weights) for own in paths.T]
    np.testing.assert_allclose(chances, expected, rtol=1e-4)
    assert price == pytest.approx(stats.entropy(weights, prior), rel=1e-3)


def test_the_chain_advances_each_phase_at_its_rate():
    turn = markov_chain(Grid(0.3, 16, 12)).turn[:, 0]
    advances = np.angle(turn @ np.exp(2j * np.pi * np.arange(16) / 16))
    np.testing.assert_allclose(advances, 2 * np.pi * 0.3 * 0.06 * (np.arange(12) - 5.5), atol=0.02)


def test_the_readings_are_the_gaussian_log_likelihood_of_a_regression():
    random, frames = np.random.default_rng(0), 400
    phase = random.uniform(0, 2 * np.pi, frames)

    def waves(phase):
        return np.stack([np.cos(phase), np.cos(2 * phase), np.sin(phase), np.sin(2 * phase)])

    courses = 0.4 * random.normal(size=(3, 4)) @ waves(phase) + random.normal(size=(3, frames))
    courses = np.sqrt(frames) * np.linalg.qr(courses.T)[0].T
    amplitudes = np.linalg.lstsq(waves(phase).T, courses.T)[0].T
    residuals = courses - amplitudes @ waves(phase)
    noise = stats.multivariate_normal(cov=residuals @ residuals.T / frames)
    tried = np.linspace(0, 6, 7)
    expected = noise.logpdf(courses.T[:, None] - (amplitudes @ waves(tried)).T)

    given = (courses[None] / np.sqrt(frames), np.zeros((frames, 1)), np.ones((1, frames)))
    readings = read_phases(
        Courses(*(jnp.asarray(own, jnp.float32) for own in given)),
        jnp.asarray(np.exp(1j * np.outer(phase, [1, 2]))[None], jnp.complex64),
    )
    found = np.real(readings.series[0] @ np.exp(1j * np.outer(np.arange(1, 5), tried)))
    found, expected = (own - own.mean(axis=1, keepdims=True) for own in (found, expected))
    # The ridge and the shrinkage take a few percent.
    assert np.linalg.norm(found - expected) < 0.08 * np.linalg.norm(expected)
    gain = noise.logpdf(residuals.T).sum() - stats.norm.logpdf(courses).sum()
    assert readings.gains[0] == pytest.approx(gain, rel=0.08)


def test_ticks_are_interpolated_and_the_transpose_is_the_adjoint():
    random = np.random.default_rng(0)
    ticks = jnp.asarray(random.uniform(0, 30, (5, 10)))
    grid, values = (jnp.asarray(random.normal(size=own)) for own in ((32, 1), (5, 10, 1)))
    sampled = interpolated(grid, ticks)
    np.testing.assert_allclose(sampled[..., 0], np.interp(ticks, range(32), grid[:, 0]), atol=1e-5)
    (spread,) = jax.linear_transpose(lambda own: interpolated(own, ticks), grid)(values)
    np.testing.assert_allclose(jnp.vdot(sampled, values), jnp.vdot(grid, spread), rtol=1e-4)
