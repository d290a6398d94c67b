"""The forward model: ∂ρ/∂t + v·∇ρ = 0, on slices that were acquired at different times.

Differences are backward in time and central in space, one-sided at the faces. A neighbouring slice
is interpolated to this slice's time, and extrapolated past the last frame.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, ScalarLike

from jmr.numerics.krylov import solve_near_identity
from jmr.numerics.stencils import shifted


class EpiAcquisition(eqx.Module):
    """A slice-by-slice acquisition. Slice times count from the start of their frame."""

    voxel_size_mm: Float[ArrayLike, "3"]
    frame_time_s: ScalarLike
    slice_times_s: Float[ArrayLike, " slice"]
    slice_axis: int = eqx.field(static=True, default=2)


def _along(values: ArrayLike, axis: int) -> Array:
    return jnp.asarray(values).reshape([-1 if index == axis + 1 else 1 for index in range(4)])


def spatial_derivative(
    acquisition: EpiAcquisition, series: Float[Array, "frame x y z"], axis: int
) -> Float[Array, "frame-1 x y z"]:
    """∂ρ/∂x along one voxel axis, per mm, in every frame after the first."""
    now, length = series[1:], series.shape[axis + 1]
    times = jnp.asarray(acquisition.slice_times_s) / acquisition.frame_time_s

    def neighbour(side: int) -> Array:
        values = shifted(now, side, axis + 1)
        if axis != acquisition.slice_axis:
            return values
        since = now - series[:-1]
        until = jnp.concatenate([since[1:], since[-1:]])
        lead = _along(times - shifted(times, side, 0), axis).astype(series.dtype)
        rate = jnp.where(lead > 0, shifted(until, side, axis + 1), shifted(since, side, axis + 1))
        return values + lead * rate

    # Beyond a face the neighbour is zero, and the voxel itself takes its place.
    first, last = np.arange(length) == 0, np.arange(length) == length - 1
    own, span = (last * 1.0 - first).astype(series.dtype), np.where(first | last, 1, 2)
    change = neighbour(1) - neighbour(-1) + _along(own, axis) * now
    size_mm = jnp.asarray(acquisition.voxel_size_mm, series.dtype)[axis]
    return change * (_along(span.astype(series.dtype) ** -1, axis) / size_mm)


def advect(
    acquisition: EpiAcquisition,
    velocity_mm_s: Float[ArrayLike, "3 x y z"],
    first_frame: Float[ArrayLike, "x y z"],
    frames: int,
) -> Float[Array, "frame x y z"]:
    """The series of `frames` frames that starts with `first_frame`; NaN if the solve fails.

    The velocity's components follow the voxel axes. All frames form one linear system, because a
    slice depends on its neighbour's next frame.
    """
    velocity_mm_s, first_frame = jnp.asarray(velocity_mm_s), jnp.asarray(first_frame)

    def loss_per_frame(series: Array) -> Array:
        rates = (
            velocity_mm_s[i][None] * spatial_derivative(acquisition, series, i) for i in range(3)
        )
        return jnp.asarray(acquisition.frame_time_s, series.dtype) * sum(rates)

    def accumulate(steps: Array) -> Array:
        lower = np.tri(frames, frames - 1, k=-1, dtype=steps.dtype)
        return jnp.tensordot(lower, steps, 1, precision="highest")

    # Unknown are the steps between frames, in which the system is near the identity.
    still = jnp.broadcast_to(first_frame, (frames, *first_frame.shape))
    steps = solve_near_identity(
        lambda steps: steps + loss_per_frame(jax.lax.optimization_barrier(accumulate(steps))),
        -loss_per_frame(still),
    )
    return still + accumulate(steps)
