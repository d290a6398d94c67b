"""What a rhythm's phase may do: it advances at a rate that wanders, and jitters besides.

On a grid of phases and rates that is a Markov chain. Its posterior is exact, however many peaks it
has, so the phase finds its way back after a stretch that shows no pulse.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

from jmr.numerics.compute.precision import product

_JITTER_RAD = 0.3  # after a second: beats differ in length by about 5 %
_WANDER_HZ = 0.08  # after a second: breathing sways the rate by about 5 a minute
_RATE_STEP_HZ = 0.06  # what lies between two rates moves the phase less than its jitter does
_LEAST_CHANCE = 1e-7  # of any step or reading, so that a pause or an artefact cannot end the chain


class Grid(NamedTuple):
    """Phases and rates are offsets from those of a steady rhythm."""

    tick_s: float
    phases: int
    rates: int


class Chain(NamedTuple):
    """The chances of each step, from one tick to the next."""

    turn: Float[np.ndarray | Array, "rate phase phase"]
    change: Float[np.ndarray | Array, "rate rate"]
    start: Float[np.ndarray | Array, " rate"]


@functools.cache
def markov_chain(grid: Grid) -> Chain:
    """The rate is drawn back to its mean, so that the grid spans 2.5 deviations each way."""
    rates_hz = _RATE_STEP_HZ * (np.arange(grid.rates) - (grid.rates - 1) / 2)
    start = np.exp(-0.5 * (2.5 * rates_hz / rates_hz.max()) ** 2)
    is_neighbour = np.eye(grid.rates, k=1) + np.eye(grid.rates, k=-1)
    flow = is_neighbour * np.sqrt(start / start[:, None]) * (_WANDER_HZ / _RATE_STEP_HZ) ** 2 / 2
    change = linalg.expm(grid.tick_s * (flow - np.diag(flow.sum(axis=1))))

    phases = 2 * np.pi * np.arange(grid.phases) / grid.phases
    advances = 2 * np.pi * grid.tick_s * rates_hz[:, None, None]
    jumps = np.angle(np.exp(1j * (phases - phases[:, None] - advances)))
    # A jitter under half of the grid's step would round slow advances to none.
    jitter_rad = max(_JITTER_RAD * np.sqrt(grid.tick_s), np.pi / grid.phases)
    turn = np.exp(-0.5 * (jumps / jitter_rad) ** 2)
    chances = (own / own.sum(axis=-1, keepdims=True) for own in (turn, change, start))
    return Chain(*(np.maximum(own, _LEAST_CHANCE).astype(np.float32) for own in chances))


def posterior(
    chain: Chain, log_likelihoods: Float[Array, "tick phase"]
) -> tuple[Float[Array, "tick phase"], Float[Array, ""]]:
    """The chance of each phase at each tick, by the forward-backward algorithm.

    Also the Kullback-Leibler divergence from the chain alone, which is the price of that path.
    """
    turn, change, start = map(jnp.asarray, chain)
    turn_back, phases = turn.mT, log_likelihoods.shape[1]
    relative = log_likelihoods - log_likelihoods.max(axis=1, keepdims=True)
    likelihoods = jnp.maximum(jnp.exp(relative), _LEAST_CHANCE)

    def forward(state: Array, likelihood: Array) -> tuple[Array, tuple[Array, Array]]:
        state = product(change.T, (state[..., None] * turn).sum(axis=1)) * likelihood[None]
        total = state.sum()
        return state / total, (state / total, total)

    def backward(future: Array, likelihood: Array) -> tuple[Array, Array]:
        earlier = product(change, future * likelihood[None])
        return (earlier[..., None] * turn_back).sum(axis=1), future

    first = jnp.outer(start, jnp.full(phases, 1 / phases, start.dtype))
    _, (pasts, totals) = jax.lax.scan(forward, first, likelihoods)
    scaled = likelihoods / totals[:, None]
    _, futures = jax.lax.scan(backward, jnp.ones_like(first), scaled, reverse=True)
    chances = (pasts * futures).sum(axis=1)
    chances /= chances.sum(axis=1, keepdims=True)
    return chances, jnp.sum(chances * jnp.log(scaled))
