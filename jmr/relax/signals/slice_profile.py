"""The flip angles across a slice, under Hann-windowed sinc pulses."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

_POSITIONS = 12  # from the middle of the slice to one side; the other side is alike
_PULSE_STEPS = 32
_TIMES = (np.arange(_PULSE_STEPS) + 0.5) / _PULSE_STEPS - 0.5


def slice_positions(time_bandwidth: ScalarLike) -> tuple[Float[Array, " position"], Array]:
    """Even steps out to where excitation ends, in slice thicknesses, and the width of each step."""
    reach = 0.5 + 2 / jnp.asarray(time_bandwidth)  # the window's own spectrum is this wide
    return reach * (jnp.arange(_POSITIONS) + 0.5) / _POSITIONS, 2 * reach / _POSITIONS


def flip_angles(
    positions: Float[Array, " position"], nominal: ScalarLike, time_bandwidth: ScalarLike
) -> Float[Array, " position"]:
    """By Bloch's equations, in radians. Positions are in the thickness that the pulse selects.

    A symmetric pulse is one flip between two equal turns about the field. Crushers undo the turns,
    so the phase graph needs only the flip. It is read from the Cayley-Klein parameter β.
    """
    shape = jnp.sinc(time_bandwidth * _TIMES) * np.cos(np.pi * _TIMES) ** 2
    half_turn = jnp.exp(1j * jnp.pi * time_bandwidth * positions / _PULSE_STEPS)

    def hard_pulse(spinor: tuple[Array, Array], flip: Array) -> tuple[tuple[Array, Array], None]:
        alpha, beta = spinor[0] * half_turn, spinor[1] / half_turn
        cosine, sine = jnp.cos(flip / 2), jnp.sin(flip / 2)
        return (cosine * alpha - sine * beta, sine * alpha + cosine * beta), None

    start = (jnp.ones_like(half_turn), jnp.zeros_like(half_turn))
    (alpha, beta), _ = jax.lax.scan(hard_pulse, start, nominal * shape / shape.sum())
    return 2 * jnp.arctan2(jnp.abs(beta), jnp.abs(alpha))
