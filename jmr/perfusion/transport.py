"""The forward model: ∂C/∂t = −V·∇C + ∇·(D∇C), to fourth order in space and time.

Upwinding would add a diffusion of |V|·Δx/2, more than the D that is sought. The concentration on
the mask's outermost voxels is not predicted but prescribed, so tracer may enter and leave there.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar, ScalarLike

from jmr.numerics.stencils import apply_stencil, flat_offset, shifted

_STABLE_RADIUS = 2.6  # the half-disc that fits in the classical Runge-Kutta method's region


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


class Transport(eqx.Module):
    """The equation's right side, per frame, as a stencil on the flattened grid."""

    weights: tuple[Array, ...]
    offsets: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(
        grid: TracerGrid, velocity: Float[Array, "3 x y z"], diffusivity: Float[Array, "x y z"]
    ) -> "Transport":
        weights = {0: jnp.zeros_like(diffusivity)}
        for axis in grid.axes:
            size_mm = jnp.asarray(grid.voxel_size_mm, diffusivity.dtype)[axis]
            drift, spread = velocity[axis] / size_mm, diffusivity / size_mm**2
            wide = grid.within(-2, axis) & grid.within(2, axis)
            for side in (-1, 1):
                face = (spread + shifted(spread, side, axis)) / 2
                # Next to the prescribed voxels there is only room for second order.
                far = jnp.where(grid.within(2 * side, axis), face / 12, 0)
                near = face + 3 * far
                terms = {
                    -side: far,
                    0: -near,
                    side: near - side * jnp.where(wide, 2 * drift / 3, drift / 2),
                    2 * side: -far + side * jnp.where(wide, drift / 12, 0),
                }
                for steps, term in terms.items():
                    offset = flat_offset(diffusivity.shape, axis, steps)
                    weights[offset] = weights.get(offset, 0) + term
        frame_s, interior = jnp.asarray(grid.frame_time_s, diffusivity.dtype), grid.interior
        flat = tuple(jnp.where(interior, frame_s * w, 0).ravel() for w in weights.values())
        return Transport(flat, tuple(weights))

    def __call__(self, concentration: Float[Array, " voxel"]) -> Float[Array, " voxel"]:
        return apply_stencil(self.offsets, self.weights, concentration)

    def run(
        self, start: Float[Array, " voxel"], inflow: Float[Array, "frame voxel"], substeps: int
    ) -> Float[Array, "frame voxel"]:
        """The frames after `start`. `inflow` is each one's change on the prescribed voxels."""

        def next_frame(concentration: Array, change: Array) -> tuple[Array, Array]:
            def substep(before: Array, _: None) -> tuple[Array, None]:
                # For a linear equation, Runge-Kutta is the Taylor series in Horner's form.
                stage = before
                for divisor in (4, 3, 2, 1):
                    stage = before + (self(stage) + change) / (divisor * substeps)
                return stage, None

            after, _ = jax.lax.scan(substep, concentration, length=substeps)
            return after, after

        return jax.lax.scan(next_frame, start, inflow)[1]


def stiffness(
    grid: TracerGrid, velocity: Float[Array, "3 x y z"], diffusivity: Float[Array, "x y z"]
) -> Scalar:
    """The steps per frame that stability needs, before rounding up."""
    sizes_mm = jnp.asarray(grid.voxel_size_mm)
    drift = sum(1.38 * jnp.abs(velocity[axis]) / sizes_mm[axis] for axis in grid.axes)
    spread = sum(16 / 3 * diffusivity / sizes_mm[axis] ** 2 for axis in grid.axes)
    rate = jnp.where(grid.interior, jnp.hypot(drift, spread), 0).max()
    return rate * grid.frame_time_s / _STABLE_RADIUS


def transport_tracer(
    grid: TracerGrid,
    velocity_mm_s: Float[ArrayLike, "3 x y z"],
    diffusivity_mm2_s: Float[ArrayLike, "x y z"],
    series: Float[ArrayLike, "frame x y z"],
    substeps: int | None = None,
) -> Float[Array, "frame x y z"]:
    """Predict `series` from its first frame and its values on the mask's outermost voxels.

    The velocity's components follow the voxel axes. `substeps` per frame come from the stability
    bound by default, and must be given under `jit`, `vmap` or `grad`.
    """
    velocity, diffusivity, series = map(jnp.asarray, (velocity_mm_s, diffusivity_mm2_s, series))
    substeps = substeps or max(math.ceil(stiffness(grid, velocity, diffusivity)), 1)
    inflow = jnp.where(grid.interior[None], 0, jnp.diff(series, axis=0))
    later = Transport.of(grid, velocity, diffusivity).run(
        series[0].ravel(), inflow.reshape(len(inflow), -1), substeps
    )
    return jnp.concatenate([series[:1], later.reshape(inflow.shape)])
