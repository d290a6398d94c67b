"""Follow a rhythm through the slices, by expectation-maximisation.

Given the phase, each slice's amplitudes and noise are fitted. Given those, every acquisition has a
likelihood for each phase, and the Markov chain joins them in the order of time.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jmr.numerics.compute.batching import bucket
from jmr.numerics.compute.precision import product, single
from jmr.pulse.heart.clock import Clock, Phase
from jmr.pulse.selfgating.courses import Courses
from jmr.pulse.selfgating.likelihood import read_phases
from jmr.pulse.selfgating.wandering import Grid, markov_chain, posterior


class Effort(NamedTuple):
    grid: Grid
    harmonics: int
    rounds: int


QUICK = Effort(Grid(0.3, 16, 12), harmonics=1, rounds=15)
"""From a steady start. With an overtone in the model, half of a rate would fit as well."""
THOROUGH = Effort(Grid(0.3, 16, 40), harmonics=2, rounds=5)
"""It follows a rate that strays from its mean by 70 a minute."""
FINE = Effort(Grid(0.15, 32, 40), harmonics=2, rounds=1)
"""For a rhythm that has settled."""


class Rhythm(NamedTuple):
    phase: Phase
    evidence: float
    """A lower bound of the log likelihood of the courses, over that of noise alone."""


class _Sampling(NamedTuple):
    """The phase is that of a steady carrier, plus an offset that is kept on a grid of ticks."""

    carriers: Complex[Array, "slice frame order"]
    """exp(i·n·carrier)."""
    ticks: Float[Array, "slice frame"]
    heard: Bool[Array, " slice"]


def follow(
    courses: Courses,
    clock: Clock,
    start: Phase,
    effort: Effort,
    heard: Bool[np.ndarray, " slice"] | None = None,
) -> Rhythm:
    """The likeliest rhythm near `start`, according to the slices that are `heard`."""
    carrier = 2 * np.pi * clock.rate_hz(start) * clock.times_s
    ticks = clock.times_s / effort.grid.tick_s
    tick_count = bucket(int(ticks.max()) + 2)
    heard = np.ones(len(start), bool) if heard is None else heard
    sampling = _Sampling(_waves(carrier, 2 * effort.harmonics), single(ticks), jnp.asarray(heard))
    readings = read_phases(courses, _waves(start, effort.harmonics))
    for _ in range(effort.rounds - 1):
        waves = expected_waves(readings.series, sampling, effort.grid, tick_count)[0]
        readings = read_phases(courses, waves)
    waves, offset, price = expected_waves(readings.series, sampling, effort.grid, tick_count)
    gains = np.asarray(read_phases(courses, waves).gains)
    offset_rad = np.interp(ticks, np.arange(tick_count), np.unwrap(np.angle(offset)))
    return Rhythm(carrier + offset_rad, float(gains[heard].sum()) - float(price))


@functools.partial(jax.jit, static_argnames=("grid", "tick_count"))
def expected_waves(
    readings: Complex[Array, "slice frame order"], sampling: _Sampling, grid: Grid, tick_count: int
) -> tuple[Complex[Array, "slice frame harmonic"], Complex[Array, " tick"], Float[Array, ""]]:
    """The posterior means of exp(i·h·phase) and of exp(i·offset), and the price of that path."""
    orders, harmonics = readings.shape[2], readings.shape[2] // 2
    on_grid = _waves(2 * np.pi * np.arange(grid.phases) / grid.phases, orders)
    at_slices = functools.partial(interpolated, ticks=sampling.ticks)
    onto_ticks = jax.linear_transpose(at_slices, jnp.zeros((tick_count, orders), readings.dtype))

    (series,) = onto_ticks(
        jnp.where(sampling.heard[:, None, None], readings * sampling.carriers, 0)
    )
    chances, price = posterior(markov_chain(grid), product(series, on_grid.T).real)
    offsets = product(chances.astype(on_grid.dtype), on_grid[:, :harmonics])
    return at_slices(offsets) * sampling.carriers[..., :harmonics], offsets[:, 0], price


def interpolated(values: Array, ticks: Float[Array, "slice frame"]) -> Array:
    """Linearly, between the rows of `values`."""
    below, beyond = ticks.astype(jnp.int32), (ticks % 1)[..., None].astype(values.dtype)
    return (1 - beyond) * values[below] + beyond * values[below + 1]


def _waves(phase: np.ndarray, orders: int) -> Array:
    """exp(i·n·phase) on a new last axis. The phase is too large for single precision."""
    first = np.exp(1j * phase).astype(np.complex64)
    return jnp.asarray(np.cumprod(np.repeat(first[..., None], orders, axis=-1), axis=-1))
