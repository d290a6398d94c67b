"""Follow a rhythm through the slices, in the order in which they were acquired.

Two steps alternate. Given the phase, each time course gets a complex amplitude. Given the
amplitudes, each slice becomes a matched filter, whose outputs are smoothed over time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jmr.numerics.compute.precision import product, single
from jmr.pulse.heart.clock import Clock, Phase
from jmr.pulse.heart.courses import Courses
from jmr.pulse.heart.ridge import along_ridge

_TICK_S = 0.1  # the offset is smooth over several of these, so it can be interpolated
_MARGIN_S = 15.0
"""Of silence after the scan, so that smoothing does not wrap around."""
_RATE_WIDTH_S = 2.0
"""Over this time the rate is averaged, which carries the phase across slices that show no pulse."""
_UNEXPLAINED_FLOOR = 0.25
"""Added to each course's unexplained share, so that no single course takes over the phase."""
_CHANCE_TERMS = 10
"""A course that the rhythm explains no better than so many random terms would counts half."""
_TAIL_WEIGHT, _TAIL_WIDENING = 0.25, 2.5
"""Wider and weaker windows decide where no slice nearby shows the pulse."""
_RIDGE_PER_FRAME = 0.02
"""Bounds the amplitude of a rhythm in step with the frames, whose sine and cosine look alike."""


class Sampling(NamedTuple):
    """The phase is that of `carrier`, plus an offset that is kept on a grid of ticks."""

    carrier: Float[Array, "slice frame"]
    ticks: Float[Array, "slice frame"]


def follow(
    courses: Courses,
    clock: Clock,
    start: Phase,
    widths_s: Sequence[float],
    heard: Bool[np.ndarray, " slice"] | None = None,
    retune: bool = False,
) -> tuple[Phase, Float[np.ndarray, " slice"]]:
    """The phase after a round for each smoothing width, and the share of it that each slice shows.

    Only the slices that are `heard` move the phase. With `retune`, the first round looks for the
    rate anew, and so recovers stretches in which it lay too far from that of `start`.
    """
    times_s = clock.times_s
    carrier = 2 * np.pi * clock.rate_hz(start) * times_s  # too large for single precision
    sampling = Sampling(single(carrier % (2 * np.pi)), single(times_s / _TICK_S))
    ticks_s = _TICK_S * np.arange(1 << int((times_s.max() + _MARGIN_S) / _TICK_S).bit_length())

    def offset_of(phase: Phase) -> Array:
        return single(np.interp(ticks_s, clock.in_order(times_s), clock.in_order(phase - carrier)))

    offset, gains = offset_of(start), single(np.ones(len(start)) if heard is None else heard)
    for done, width_s in enumerate(widths_s):
        matched = matched_filter(offset, courses, sampling, gains)
        if retune and not done:
            offset = offset_of(along_ridge(np.asarray(matched), times_s))
        offset = demodulate(matched, offset, sampling, single(width_s))
    found, shares = read_off(offset, courses, sampling)
    return carrier + np.asarray(found), np.asarray(shares, np.float64)


@jax.jit
def matched_filter(
    offset: Float[Array, " tick"],
    courses: Courses,
    sampling: Sampling,
    gains: Float[Array, " slice"],
) -> Complex[Array, "slice frame"]:
    """Each slice's own reading of exp(i·phase), scaled by its precision."""
    phase = sampling.carrier + _at(offset, sampling.ticks)
    amplitude, explained, fitted = _fit_courses(courses.curves, phase, courses.drift)
    residuals = courses.curves - fitted
    residuals -= _fit_courses(residuals, 2 * phase, courses.drift)[2]  # or it would warp the phase
    weight = explained**2 / (explained**2 + (_CHANCE_TERMS / phase.shape[1]) ** 2)
    weight *= gains[:, None] * courses.say / (1 - explained + _UNEXPLAINED_FLOOR)
    # A real course holds the rhythm and its mirror image. Matching the residuals avoids the image.
    power = jnp.sum(weight * jnp.abs(amplitude) ** 2, axis=1, keepdims=True)
    matched = jnp.sum((weight * amplitude.conj())[..., None] * residuals, axis=1)
    return matched + power / 2 * jnp.exp(1j * phase)


@jax.jit
def demodulate(
    matched: Complex[Array, "slice frame"],
    offset: Float[Array, " tick"],
    sampling: Sampling,
    width_s: Float[Array, ""],
) -> Float[Array, " tick"]:
    """The offset of the readings, once they are smoothed at the rate that `offset` has nearby."""
    during = (jnp.arange(len(offset)) <= sampling.ticks.max()).astype(offset.dtype)
    steps = during * jnp.diff(offset, prepend=offset[:1])
    cover = jnp.maximum(_smooth(during, _RATE_WIDTH_S).real, 0.01)
    steady = offset[0] + jnp.cumsum(during * _smooth(steps, _RATE_WIDTH_S).real / cover)
    slow = matched * jnp.exp(-1j * (sampling.carrier + _at(steady, sampling.ticks)))
    slow = _on_ticks(slow, sampling.ticks, len(offset))
    return steady + jnp.unwrap(jnp.angle(_smooth(slow, width_s, tails=_TAIL_WEIGHT)))


@jax.jit
def read_off(
    offset: Float[Array, " tick"], courses: Courses, sampling: Sampling
) -> tuple[Float[Array, "slice frame"], Float[Array, " slice"]]:
    """The offset at each slice's times, and how much of the slice's courses the rhythm explains."""
    sampled = _at(offset, sampling.ticks)
    explained = _fit_courses(courses.curves, sampling.carrier + sampled, courses.drift)[1]
    return sampled, jnp.sum(courses.say * explained, axis=1)


def _fit_courses(
    courses: Float[Array, "slice course frame"],
    phase: Float[Array, "slice frame"],
    drift: Float[Array, "frame term"],
) -> tuple[Complex[Array, "slice course"], Float[Array, "slice course"], Array]:
    """Least squares for Re(amplitude·exp(i·phase)). Also the share explained, and the fit."""
    wave = jax.lax.complex(
        *(w - product(product(w, drift), drift.T) for w in (jnp.cos(phase), jnp.sin(phase)))
    )
    norm = jnp.sum(jnp.abs(wave) ** 2, axis=1, keepdims=True) + _RIDGE_PER_FRAME * phase.shape[1]
    square = jnp.sum(wave**2, axis=1, keepdims=True)
    along = jnp.sum(courses * wave.conj()[:, None], axis=2)
    amplitude = 2 * (norm * along - square.conj() * along.conj()) / (norm**2 - jnp.abs(square) ** 2)
    return amplitude, (amplitude * along.conj()).real, (amplitude[..., None] * wave[:, None]).real


def _at(values: Float[Array, " tick"], ticks: Array) -> Array:
    below = ticks.astype(jnp.int32)
    return values[below] + (ticks % 1) * (values[below + 1] - values[below])


def _on_ticks(values: Array, ticks: Array, count: int) -> Complex[Array, " tick"]:
    """The adjoint of `_at`."""
    below, beyond = ticks.astype(jnp.int32), values * (ticks % 1)
    return jnp.zeros(count, values.dtype).at[below].add(values - beyond).at[below + 1].add(beyond)


def _smooth(values: Array, width_s: Array | float, tails: float = 0) -> Complex[Array, " tick"]:
    """By a Gaussian of this deviation, plus wider ones, each weaker by the factor `tails`."""
    hertz = jnp.fft.fftfreq(len(values), _TICK_S, dtype=jnp.float32)
    widths = [jnp.pi * _TAIL_WIDENING**n * width_s for n in range(3)]
    gain = sum(tails**n * jnp.exp(-2 * (width * hertz) ** 2) for n, width in enumerate(widths))
    return jnp.fft.ifft(jnp.fft.fft(values) * gain)
