"""The rotation that each pulse of a fingerprinting train gives, at each position in the slice."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, ScalarLike

from jmr.relax.signals.train import FingerprintTrain, PulseShape

_SINC_STEPS = 128
# For products of 2 to 12, these give a tissue's fingerprint to 0.3 % of its norm, and CSF's to 1 %.
_SINC_POSITIONS = 16
_TAIL_POWER = 9  # keeps the positions evenly spaced within the slice, and spreads the last few
# A rotation depends so smoothly on the flip angle that a polynomial through these few angles is
# exact to 1e-6, up to a full turn. That spares stepping through every pulse of the train.
_NODES = np.polynomial.chebyshev.chebpts1(16)
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, len(_NODES) - 1))


class Excitation(NamedTuple):
    """Cayley-Klein parameters at phase 0. On resonance: the cosine and sine of half the angle."""

    alpha: Inexact[Array, "position pulse"]
    beta: Inexact[Array, "position pulse"]
    positions: Float[Array, " position"]
    widths: Float[Array, " position"]

    def on_both_sides(self) -> "Excitation":
        alpha, beta, positions, widths = self
        return Excitation(
            jnp.concatenate([alpha, alpha.conj()]),
            jnp.concatenate([beta, beta.conj()]),
            jnp.concatenate([positions, -positions]),
            jnp.concatenate([widths, widths]) / 2,
        )


def excitation(train: FingerprintTrain, angles_rad: Float[Array, " pulse"]) -> Excitation:
    """On one side of the slice's middle, for pulses that have these angles in the middle."""
    shape = train.pulse_shape if train.time_bandwidth is None else sinc_shape(train.time_bandwidth)
    if shape is None:
        half_angles = angles_rad[None] / 2
        return Excitation(jnp.cos(half_angles), jnp.sin(half_angles), jnp.zeros(1), jnp.ones(1))
    largest_rad = jax.lax.stop_gradient(jnp.maximum(jnp.abs(angles_rad).max(), 1.0))
    at_nodes = _step_through(shape, largest_rad * _NODES.astype(largest_rad.dtype))
    alpha, beta = (_interpolate(values, angles_rad / largest_rad) for values in at_nodes)
    return Excitation(alpha, beta, jnp.asarray(shape.positions), jnp.asarray(shape.widths))


def sinc_shape(time_bandwidth: ScalarLike) -> PulseShape:
    """A Hann-windowed sinc. The slice's thickness is its bandwidth over its gradient."""
    product = jnp.asarray(time_bandwidth)
    times = (jnp.arange(_SINC_STEPS) + 0.5) / _SINC_STEPS - 0.5
    amplitudes = jnp.sinc(product * times) * jnp.cos(jnp.pi * times) ** 2
    edge = 0.5 + 2 / product  # the window's own spectrum is this wide
    tail = 0.8 + 0.5 / product  # large flips reach this much farther, weakly and smoothly
    even = (jnp.arange(_SINC_POSITIONS) + 0.5) / _SINC_POSITIONS
    positions = edge * even + tail * even**_TAIL_POWER
    widths = 2 * (edge + tail * _TAIL_POWER * even ** (_TAIL_POWER - 1)) / _SINC_POSITIONS
    return PulseShape(amplitudes / amplitudes.sum(), -product * times, positions, widths)


def _step_through(
    shape: PulseShape, angles_rad: Float[Array, " node"]
) -> tuple[Complex[Array, "position node"], Complex[Array, "position node"]]:
    """Bloch's equations without relaxation. The gradient appears as a phase of each step."""
    half_flips = jnp.outer(jnp.asarray(shape.shares), angles_rad / 2)
    turns = jnp.outer(jnp.asarray(shape.dephasing_turns), jnp.asarray(shape.positions))
    axes = jnp.exp(2j * jnp.pi * turns)

    def step(spinor: tuple[Array, Array], own: tuple[Array, Array]) -> tuple:
        (alpha, beta), (half_flip, axis) = spinor, own
        cosine, sine = jnp.cos(half_flip)[None], jnp.outer(axis, jnp.sin(half_flip))
        return (cosine * alpha - sine.conj() * beta, sine * alpha + cosine * beta), None

    unturned = jnp.ones((axes.shape[1], len(angles_rad)), jnp.result_type(axes, half_flips))
    return jax.lax.scan(step, (unturned, 0 * unturned), (half_flips, axes))[0]


def _interpolate(
    at_nodes: Complex[Array, "position node"], points: Float[Array, " pulse"]
) -> Complex[Array, "position pulse"]:
    polynomials = [jnp.ones_like(points), points]
    while len(polynomials) < len(_NODES):
        polynomials.append(2 * points * polynomials[-1] - polynomials[-2])
    to_chebyshev = _TO_CHEBYSHEV.astype(points.dtype)
    weights = jnp.matmul(to_chebyshev.T, jnp.stack(polynomials), precision="highest")
    return jnp.matmul(at_nodes, weights, precision="highest")
