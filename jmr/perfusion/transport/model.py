"""The forward model: ∂C/∂t = −V·∇C + ∇·(D∇C) − kC + s, to fourth order in space and time.

Tracer is cleared at the rate k, and s of it arrives through vessels that no voxel resolves.
Upwinding would add a diffusion of |V|·Δx/2, more than the D that is sought. The concentration on
the mask's outermost voxels is not predicted but prescribed, so tracer may enter and leave there.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, ScalarLike

from jmr.numerics.operators.stencils import shifted
from jmr.perfusion.transport.evolution import evolve
from jmr.perfusion.transport.stepping import RUNGE_KUTTA_4, Stencil, flat_offset

_STABLE_RADIUS = 2.6  # the half-disc that fits in the classical Runge-Kutta method's region
_CLEARANCE_MARGIN = 2.0  # a decay must be right, and not only stable


class TracerGrid(eqx.Module):
    """Where and when a tracer was measured."""

    mask: Bool[ArrayLike, "x y z"]
    voxel_size_mm: Float[ArrayLike, "3"]
    frame_time_s: ScalarLike

    @property
    def axes(self) -> list[int]:
        """Those along which tracer can move: an axis under three voxels long has no inside."""
        return [axis for axis, length in enumerate(np.shape(self.mask)) if length > 2]

    def within(self, steps: int, axis: int) -> Bool[Array, "x y z"]:
        return shifted(jnp.asarray(self.mask), steps, axis)

    @property
    def interior(self) -> Bool[Array, "x y z"]:
        """The voxels whose concentration is predicted."""
        sides = [self.within(side, axis) for axis in self.axes for side in (-1, 1)]
        return jnp.stack([jnp.asarray(self.mask), *sides]).all(axis=0)


class Rates(NamedTuple):
    """V, D and k, in the grid's units of length and time."""

    velocity: Float[Array, "3 x y z"]
    diffusivity: Float[Array, "x y z"]
    clearance: Float[Array, "x y z"] | float = 0.0


Scheme = Callable[[TracerGrid, int, int, Array, Array], dict[int, Array]]
"""From an axis, a side, V/Δx and D/Δx² to weights, by their distance in voxels along that axis."""


def fourth_order(
    grid: TracerGrid, axis: int, side: int, drift: Array, spread: Array
) -> dict[int, Array]:
    """Central differences, of second order next to the prescribed voxels."""
    wide = grid.within(-2, axis) & grid.within(2, axis)
    face = (spread + shifted(spread, side, axis)) / 2
    far = jnp.where(wide, face / 12, 0)
    near = face + 3 * far
    return {
        -side: far,
        0: -near,
        side: near - side * jnp.where(wide, 2 * drift / 3, drift / 2),
        2 * side: -far + side * jnp.where(wide, drift / 12, 0),
    }


def standing_still(
    grid: TracerGrid, axis: int, side: int, drift: Array, spread: Array
) -> dict[int, Array]:
    """For V = D = 0, where no neighbour need be read."""
    return {}


def assemble(
    scheme: Scheme, grid: TracerGrid, rates: Rates, predicted: Bool[Array, "x y z"]
) -> Stencil:
    """The equation's right side per frame, without s, on the `predicted` voxels."""
    velocity, diffusivity, clearance = rates
    weights = {0: jnp.zeros_like(diffusivity) - clearance}
    for axis in grid.axes:
        size_mm = jnp.asarray(grid.voxel_size_mm, diffusivity.dtype)[axis]
        for side in (-1, 1):
            terms = scheme(grid, axis, side, velocity[axis] / size_mm, diffusivity / size_mm**2)
            for steps, term in terms.items():
                offset = flat_offset(diffusivity.shape, axis, steps)
                weights[offset] = weights.get(offset, 0) + term
    frame_s = jnp.asarray(grid.frame_time_s, diffusivity.dtype)
    flat = tuple(jnp.where(predicted, frame_s * w, 0).ravel() for w in weights.values())
    return Stencil(flat, tuple(weights))


def inflow(
    series: Float[Array, "frame voxel"],
    durations: Float[Array, " interval"],
    predicted: Bool[Array, "x y z"],
    arriving: Float[Array, "interval voxel"] | float = 0.0,
) -> Float[Array, "interval voxel"]:
    """s in the `predicted` voxels, and the rate that makes the others follow the series."""
    following = jnp.diff(series, axis=0) / durations[:, None]
    return jnp.where(predicted.reshape(1, -1), arriving, following)


def stiffness(grid: TracerGrid, rates: Rates) -> Float[Array, "x y z"]:
    """The steps per frame that stability needs in each voxel, before rounding up."""
    sizes_mm = jnp.asarray(grid.voxel_size_mm, rates.diffusivity.dtype)
    drift = sum(1.38 * jnp.abs(rates.velocity[axis]) / sizes_mm[axis] for axis in grid.axes)
    spread = sum(16 / 3 * rates.diffusivity / sizes_mm[axis] ** 2 for axis in grid.axes)
    rate = jnp.sqrt(drift**2 + (spread + _CLEARANCE_MARGIN * rates.clearance) ** 2 + 1e-20)
    return jnp.where(grid.interior, rate * grid.frame_time_s / _STABLE_RADIUS, 0)


def predict_frames(
    scheme: Scheme,
    grid: TracerGrid,
    rates: Rates,
    forcing: Float[Array, "interval voxel"],
    durations: Float[Array, " interval"],
    starts: Float[Array, "interval voxel"],
    restarts: Bool[Array, " interval"],
    most_steps: int,
) -> Float[Array, "interval voxel"]:
    """Every frame after the first, each from the latest restart. NaN if `most_steps` is too few.

    `forcing` is the `inflow`, and the `durations` count in the grid's frame time.
    """
    needed = stiffness(grid, rates).max() * durations
    steps = jnp.clip(jnp.ceil(needed), 1, most_steps).astype(jnp.int32)
    stencil = assemble(scheme, grid, rates, grid.interior)
    frames = evolve(stencil, starts, restarts, forcing, steps, RUNGE_KUTTA_4, most_steps, durations)
    return frames + jnp.where(needed.max() <= most_steps, 0, jnp.nan).astype(frames.dtype)


def transport_tracer(
    grid: TracerGrid,
    velocity_mm_s: Float[ArrayLike, "3 x y z"],
    diffusivity_mm2_s: Float[ArrayLike, "x y z"],
    series: Float[ArrayLike, "frame x y z"],
    most_steps: int = 32,
    *,
    clearance_per_s: Float[ArrayLike, "x y z"] | ScalarLike = 0.0,
    arriving_per_s: Float[ArrayLike, "interval x y z"] | ScalarLike = 0.0,
) -> Float[Array, "frame x y z"]:
    """Predict `series` from its first frame and its values on the mask's outermost voxels.

    The velocity's components follow the voxel axes. `arriving_per_s` is the mean of s between each
    frame and the next. The steps per frame come from the stability bound; if that exceeds
    `most_steps`, the result is NaN.
    """
    velocity, diffusivity, series = map(jnp.asarray, (velocity_mm_s, diffusivity_mm2_s, series))
    rates = Rates(velocity, diffusivity, jnp.zeros_like(diffusivity) + clearance_per_s)
    flat, intervals = series.reshape(len(series), -1), len(series) - 1
    even, never = jnp.ones(intervals, flat.dtype), jnp.zeros(intervals, bool)
    arriving = jnp.zeros_like(series[1:]) + arriving_per_s * grid.frame_time_s
    forcing = inflow(flat, even, grid.interior, arriving.reshape(intervals, -1).astype(flat.dtype))
    later = predict_frames(fourth_order, grid, rates, forcing, even, flat[:-1], never, most_steps)
    return jnp.concatenate([flat[:1], later]).reshape(series.shape)
