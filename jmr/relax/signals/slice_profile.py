"""The flip angles across a slice, under Hann-windowed sinc pulses."""

import jax.numpy as jnp
from jaxtyping import Array, Float, ScalarLike

USUAL_TIME_BANDWIDTH = 3.0
_POSITIONS = 12  # from the middle of the slice to one side; the other side is alike
_PULSE_STEPS = 32


def slice_positions(time_bandwidth: ScalarLike) -> tuple[Float[Array, " position"], Array]:
    """Even steps out to where excitation ends, in slice thicknesses, and each one's weight."""
    reach = 0.5 + 2 / jnp.asarray(time_bandwidth)  # the window's own spectrum is this wide
    return reach * (jnp.arange(_POSITIONS) + 0.5) / _POSITIONS, 2 * reach / _POSITIONS


def relative_flips(
    positions: Float[Array, " position"], time_bandwidth: ScalarLike
) -> Float[Array, " position"]:
    """The pulse's spectrum: one in the middle of its slab, and about a half at ±½."""
    times = (jnp.arange(_PULSE_STEPS) + 0.5) / _PULSE_STEPS - 0.5
    shape = jnp.sinc(time_bandwidth * times) * jnp.cos(jnp.pi * times) ** 2
    waves = jnp.cos(2 * jnp.pi * time_bandwidth * jnp.outer(positions, times))
    return (waves * shape[None]).sum(axis=1) / shape.sum()
