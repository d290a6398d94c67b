"""What Hann-windowed sinc pulses do across a slice, by Bloch's equations.

Positions count in the thickness that a pulse's bandwidth spans under its gradient. The pulses are
taken to be so short that nothing relaxes during them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, ScalarLike

USUAL_TIME_BANDWIDTH = 3.0
_POSITIONS = 16  # from the middle of the slice to one side; the other side is its mirror image
_PULSE_STEPS = 96


class Turn(NamedTuple):
    """A rotation's Cayley-Klein parameters. On resonance: the cosine and sine of half its angle."""

    alpha: Inexact[Array, "..."]
    beta: Float[Array, "..."]
    """Real, since the pulse is symmetric in time."""


def slice_positions(time_bandwidth: ScalarLike) -> tuple[Float[Array, " position"], Array]:
    """Even steps out to where excitation ends, and each one's weight."""
    reach = 0.5 + 2 / jnp.asarray(time_bandwidth)  # the window's own spectrum is this wide
    return reach * (jnp.arange(_POSITIONS) + 0.5) / _POSITIONS, 2 * reach / _POSITIONS


def selective_turn(
    angles_rad: Float[Array, " pulse"], positions: Float[Array, " position"], product: ScalarLike
) -> Turn:
    """As (position, pulse), for pulses of this time-bandwidth product and these central angles."""
    times = (jnp.arange(_PULSE_STEPS) + 0.5) / _PULSE_STEPS - 0.5
    shape = jnp.sinc(product * times) * jnp.cos(jnp.pi * times) ** 2
    half_flips = jnp.outer(shape / shape.sum(), angles_rad / 2)
    half_wait = jnp.exp(0.5j * jnp.pi * product * positions / _PULSE_STEPS)[:, None]

    def step(spinor: tuple[Array, Array], half_flip: Array) -> tuple[tuple[Array, Array], None]:
        alpha, beta = spinor[0] * half_wait, spinor[1] * half_wait.conj()
        cosine, sine = jnp.cos(half_flip)[None] + 0j, jnp.sin(half_flip)[None] + 0j
        alpha, beta = cosine * alpha - sine * beta, sine * alpha + cosine * beta
        return (alpha * half_wait, beta * half_wait.conj()), None

    unturned = jnp.ones((len(positions), len(angles_rad)), half_flips.dtype) + 0j * half_wait
    (alpha, beta), _ = jax.lax.scan(step, (unturned, 0 * unturned), half_flips)
    return Turn(alpha, beta.real)


def excited_magnetisation(
    angle_rad: Float[Array, ""], positions: Float[Array, " position"], product: ScalarLike
) -> Inexact[Array, " position"]:
    """After a gradient has rewound half of the pulse's own. The real part lies on the CPMG axis."""
    alpha, beta = selective_turn(angle_rad[None], positions, product)
    return 2 * alpha[:, 0] * beta[:, 0] * jnp.exp(-1j * jnp.pi * product * positions)
