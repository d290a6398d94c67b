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
THOROUGH = Effort(Grid(0.3, 16, 32), harmonics=2, rounds=5)
"""It follows a rate that strays from its mean by 55 a minute."""
FINE = Effort(Grid(0.15, 32, 32), harmonics=2, rounds=1)
"""For a rhythm that has settled."""


class Rhythm(NamedTuple):
    phase: Phase
    evidence: float
    """A lower bound of the log likelihood of the courses, over that of noise alone."""


class _Sampling(NamedTuple):
    """The phase is that of a steady `carrier`, plus an offset that is kept on a grid of ticks."""

    carrier: Float[Array, "slice frame"]
    ticks: Float[Array, "slice frame"]
    heard: Float[Array, " slice"]


def follow(
    courses: Courses,
    clock: Clock,
    start: Phase,
    effort: Effort,
    heard: Bool[np.ndarray, " slice"] | None = None,
) -> Rhythm:
    """The likeliest rhythm near `start`, according to the slices that are `heard`."""
    carrier = 2 * np.pi * clock.rate_hz(start) * clock.times_s  # too large for single precision
    ticks = clock.times_s / effort.grid.tick_s
    heard = np.ones(len(start), bool) if heard is None else heard
    sampling = _Sampling(single(carrier % (2 * np.pi)), single(ticks), single(heard))
    offset, evidence = maximise_likelihood(
        courses, single(start % (2 * np.pi)), sampling, effort, bucket(int(ticks.max()) + 2)
    )
    return Rhythm(carrier + np.asarray(offset), float(evidence))


@functools.partial(jax.jit, static_argnames=("effort", "tick_count"))
def maximise_likelihood(
    courses: Courses,
    start: Float[Array, "slice frame"],
    sampling: _Sampling,
    effort: Effort,
    tick_count: int,
) -> tuple[Float[Array, "slice frame"], Float[Array, ""]]:
    """The offset at each acquisition, and the evidence."""
    chain, harmonics, phases = markov_chain(effort.grid), effort.harmonics, effort.grid.phases
    orders = np.arange(1, 2 * harmonics + 1)
    on_grid = np.exp(2j * np.pi * np.outer(orders, np.arange(phases)) / phases).astype(np.complex64)
    carriers = _waves(sampling.carrier, 2 * harmonics)

    def at_slices(values: Array) -> Array:
        return interpolated(values, sampling.ticks)

    onto_ticks = jax.linear_transpose(
        at_slices, jax.ShapeDtypeStruct((tick_count, 2 * harmonics), jnp.complex64)
    )

    def expect(readings: Array) -> tuple[Array, Array, Array]:
        (series,) = onto_ticks(readings * sampling.heard[:, None, None] * carriers)
        chances, price = posterior(chain, product(series, on_grid).real)
        offsets = product(chances, on_grid[:harmonics].T)
        return at_slices(offsets) * carriers[..., :harmonics], jnp.angle(offsets[:, :1]), price

    def improve(state: tuple[Array, ...], is_last: Array) -> tuple[tuple[Array, ...], Array]:
        """The last round only weighs the result. Within the loop, it is compiled once."""
        readings = read_phases(courses, state[0])
        state = jax.lax.cond(is_last, lambda _: state, expect, readings.series)
        return state, jnp.sum(readings.gains * sampling.heard)

    first = (_waves(start, harmonics), jnp.zeros((tick_count, 1), start.dtype), start.dtype.type(0))
    is_last = np.arange(effort.rounds + 1) == effort.rounds
    (_, offset, price), gains = jax.lax.scan(improve, first, is_last)
    return at_slices(jnp.unwrap(offset, axis=0))[..., 0], gains[-1] - price


def interpolated(values: Array, ticks: Float[Array, "slice frame"]) -> Array:
    """Linearly, between the rows of `values`."""
    below, beyond = ticks.astype(jnp.int32), (ticks % 1)[..., None].astype(values.dtype)
    return (1 - beyond) * values[below] + beyond * values[below + 1]


def _waves(phase: Float[Array, "slice frame"], count: int) -> Complex[Array, "slice frame order"]:
    angles = jnp.stack([order * phase for order in range(1, count + 1)], axis=2)
    return jax.lax.complex(jnp.cos(angles), jnp.sin(angles))
