"""PIANO's fields and scheme, as published: V = ∇Γ₁ × ∇Γ₂ and D = L², with upwinding."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jmr.numerics.operators.separable import along_axes, gaussian_matrix
from jmr.numerics.operators.stencils import shifted
from jmr.perfusion.transport.evolution import evolve
from jmr.perfusion.transport.model import Rates, TracerGrid, assemble, inflow
from jmr.perfusion.transport.stepping import DORMAND_PRINCE

_BLUR_VOXELS, _BLUR_REACH = 0.6, 4
_EDGE_QUANTILE = 0.9
_STABLE_PER_STEP = 0.17
_MOST_EXCHANGE = 1.0
"""The share of a voxel's tracer that may leave it in one step. Shorter steps change nothing."""


def upwind(grid: TracerGrid, axis: int, side: int, drift: Array, spread: Array) -> dict[int, Array]:
    """First-order upwinding and nested forward-backward differences. Nothing crosses the mask."""
    face = shifted(spread, 1, axis) if side == 1 else spread
    weight = jnp.where(grid.within(side, axis), face + jnp.maximum(-side * drift, 0), 0)
    return {side: weight, 0: -weight}


class PianoModel(eqx.Module):
    """From the potentials Γ₁, Γ₂ and L to the fields, the frames and their smoothness."""

    grid: TracerGrid
    predicted: Bool[Array, "x y z"]
    free: Float[Array, "2"]
    most_steps: int = eqx.field(static=True)

    def gradient(self, volume: Array) -> Array:
        sizes = jnp.asarray(self.grid.voxel_size_mm)
        slopes = {a: jnp.asarray(jnp.gradient(volume, axis=a)) / sizes[a] for a in self.grid.axes}
        return jnp.stack([slopes.get(axis, 0 * volume) for axis in range(3)])

    def steepness(self, volume: Array) -> Array:
        """‖∇volume‖² by forward differences; central ones would not see a checkerboard."""
        sizes = jnp.asarray(self.grid.voxel_size_mm)
        steps = (
            self.grid.within(1, a) * (shifted(volume, 1, a) - volume) / sizes[a]
            for a in self.grid.axes
        )
        return jnp.square(jnp.stack(list(steps))).sum(axis=0)

    def fields(self, potentials: Float[Array, "3 x y z"]) -> Rates:
        first, second = self.gradient(potentials[0]), self.gradient(potentials[1])
        for axis in {0, 1, 2} - set(self.grid.axes):
            second = jnp.zeros_like(second).at[axis].set(1)  # in a plane, Γ₂ is the height
        # A single voxel beyond what the time step can carry would end the fit.
        limit = _STABLE_PER_STEP * self.most_steps
        velocity = jnp.clip(jnp.cross(first, second, axis=0), -limit, limit)
        return Rates(self.free[0] * velocity, self.free[1] * jnp.minimum(potentials[2] ** 2, limit))

    def predict(self, potentials: Array, frames: Array, durations: Array, restarts: Array) -> Array:
        stencil = assemble(upwind, self.grid, self.fields(potentials), self.predicted)
        leaving = -stencil.weights[stencil.offsets.index(0)].min() * durations
        steps = jnp.clip(jnp.ceil(leaving / _MOST_EXCHANGE), 1, self.most_steps).astype(jnp.int32)
        forcing = inflow(frames, durations, self.predicted)
        return evolve(
            stencil,
            frames[:-1],
            restarts,
            forcing,
            steps,
            DORMAND_PRINCE,
            self.most_steps,
            durations,
        )

    def smoothness(self, potentials: Array) -> Scalar:
        """Equation 6, for the velocity and the diffusivity."""
        velocity, diffusivity, _ = self.fields(potentials)
        return self.roughness(velocity) + self.roughness(diffusivity[None])

    def roughness(self, channels: Float[Array, "channel x y z"]) -> Scalar:
        """Σ w·‖∇channel‖², with w small where the blurred channels have an edge."""
        inside = jnp.asarray(self.grid.mask)

        def closeness(channel: Array) -> Array:
            edges = self.steepness(_blurred(channel))
            level = jnp.nanquantile(jnp.where(inside, edges, jnp.nan), _EDGE_QUANTILE)
            return jnp.exp(-edges / (level + 1e-30))

        weight = jax.vmap(closeness)(jax.lax.stop_gradient(channels)).mean(axis=0)
        return (inside * weight * jax.vmap(self.steepness)(channels).sum(axis=0)).sum()


def _blurred(volume: Array) -> Array:
    """Its scale does not matter, since edges are judged against their own quantile."""
    matrices = [gaussian_matrix(n, _BLUR_VOXELS, reach=_BLUR_REACH) for n in volume.shape]
    return along_axes(volume, [jnp.asarray(own, volume.dtype) for own in matrices])
