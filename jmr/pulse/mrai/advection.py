"""The paper's forward model: ∂ρ/∂t + v·∇ρ = 0, on slices that were acquired at different times.

Differences are backward in time and central in space, one-sided at the faces. A neighbouring slice
is interpolated to this slice's time, and extrapolated past the last frame.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from jmr.numerics import Penalty, squared_norm
from jmr.numerics.compute.precision import product
from jmr.numerics.operators.stencils import cell_divergence, shifted
from jmr.numerics.solvers.krylov import solve_near_identity
from jmr.pulse.acquisition import EpiAcquisition

_FEW_FRAMES = 12

Stencil = dict[int, Array]
"""Weights on the flattened grid, by the offset of the neighbour that they multiply."""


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
    first = jnp.ravel(first_frame)[None]
    stencils = transport_stencils(acquisition, jnp.asarray(velocity_mm_s, first.dtype))
    flipped = flipped_stencils(jax.lax.stop_gradient(stencils))
    at_rest = _transport(stencils[:1], _padded(stencils, first, (0, 0)))
    # Unknown are the steps between frames, in which the system is near the identity.
    steps = solve_near_identity(
        functools.partial(step_equations, stencils),
        _repeated(-at_rest, frames - 1),
        transposed=functools.partial(step_equations_transposed, flipped),
    )
    series = _repeated(first, frames) + _sums(np.tri(frames, frames - 1, -1, dtype=bool), steps)
    return series.reshape(frames, *np.shape(first_frame))


def divergence_penalty(voxel_size_mm: Float[ArrayLike, "3"]) -> Penalty:
    """½‖∇·v‖² over the cells between voxels, for a velocity of shape (3, x, y, z)."""
    return squared_norm().of(Partial(cell_divergence, spacing=jnp.asarray(voxel_size_mm)))


def transport_stencils(
    acquisition: EpiAcquisition, velocity_mm_s: Float[Array, "3 x y z"]
) -> tuple[Stencil, Stencil, Stencil]:
    """What a frame loses to v·∇ρ: through its values, the step into it, and the step out of it."""
    shape, dtype = velocity_mm_s.shape[1:], velocity_mm_s.dtype
    frame_time_s = jnp.asarray(acquisition.frame_time_s, dtype)
    times = jnp.asarray(acquisition.slice_times_s, dtype) / frame_time_s
    values, step_in, step_out = {0: jnp.zeros(np.prod(shape), dtype)}, {}, {}
    components = jnp.unstack(velocity_mm_s.reshape(3, -1))
    for axis in np.flatnonzero(np.array(shape) > 1).tolist():
        size_mm = jnp.asarray(acquisition.voxel_size_mm, dtype)[axis]
        crossed = components[axis] * (frame_time_s / size_mm)
        difference = np.gradient(np.eye(shape[axis]), axis=0)
        up, down = (
            np.append(np.diagonal(difference, 1), 0),
            np.append(0, np.diagonal(difference, -1)),
        )
        profiles = [np.diagonal(difference), up, down]
        if axis == acquisition.slice_axis:
            leads = [times - shifted(times, side, 0) for side in (1, -1)]
            profiles += [up * jnp.minimum(leads[0], 0), down * jnp.minimum(leads[1], 0)]
            profiles += [up * jnp.maximum(leads[0], 0), down * jnp.maximum(leads[1], 0)]
        own, *pairs = (crossed * flat for flat in _on_flat_grid(profiles, shape, axis, dtype))
        values[0] += own
        offset = math.prod(shape[axis + 1 :])
        for stencil, start in zip(
            (values, step_in, step_out), range(0, len(pairs), 2), strict=False
        ):
            stencil[offset], stencil[-offset] = pairs[start : start + 2]
    return values, step_in, step_out


def _on_flat_grid(profiles: list, shape: tuple[int, ...], axis: int, dtype: Any) -> list[Array]:
    """Written out once. Fused into a stencil, they would cost a division at every voxel."""
    along = [len(profiles), *(-1 if index == axis else 1 for index in range(3))]
    stacked = jnp.stack([jnp.asarray(profile, dtype) for profile in profiles]).reshape(along)
    flat = jnp.broadcast_to(stacked, (len(profiles), *shape)).reshape(len(profiles), -1)
    return list(jax.lax.optimization_barrier(jnp.pad(flat, ((0, 1), (0, 0))))[:-1])


def step_equations(
    stencils: Sequence[Stencil], steps: Float[Array, "step voxel"]
) -> Float[Array, "step voxel"]:
    """Each step plus the transport in the frame that it leads to, if the first frame is zero."""
    rows, up_to = _padded(stencils, steps, (0, 1)), np.tri(len(steps), dtype=bool)
    following = jnp.where(up_to[:, -1:], rows[:-1], rows[1:])
    return steps + _transport(stencils, _sums(up_to, rows[:-1]), rows[:-1], following)


def step_equations_transposed(
    flipped: Sequence[Stencil], steps: Float[Array, "step voxel"]
) -> Float[Array, "step voxel"]:
    """Given `flipped_stencils`. It gathers where the automatic transpose would scatter."""
    rows, up_to = _padded(flipped, steps, (1, 0)), np.tri(len(steps), dtype=bool)
    earlier = rows[:-1] + jnp.where(up_to[:, -1:], rows[1:], 0)
    return steps + _transport(flipped, _sums(up_to.T, rows[1:]), rows[1:], earlier)


def flipped_stencils(stencils: Sequence[Stencil]) -> list[Stencil]:
    flipped = [{-at: shifted(w, -at, 0) for at, w in stencil.items()} for stencil in stencils]
    return jax.lax.optimization_barrier(flipped)


def _padded(stencils: Sequence[Stencil], rows: Array, in_time: tuple[int, int]) -> Array:
    """Once padded for good, every neighbour is a plain slice, which vectorises."""
    reach = max(map(abs, stencils[0]))
    return jax.lax.optimization_barrier(jnp.pad(rows, (in_time, (reach, reach))))


def _repeated(row: Array, count: int) -> Array:
    """A broadcast whose transpose adds slices. XLA is ten times slower at reducing a short axis."""
    if count > _FEW_FRAMES:
        return jnp.broadcast_to(row, (count, row.size))
    return jnp.concatenate([row] * count)


def _sums(chosen: np.ndarray, rows: Array) -> Array:
    """For each row of `chosen`, the sum of the rows that it marks. `cumsum` is far slower."""
    if len(rows) > _FEW_FRAMES:
        return product(chosen.astype(rows.dtype), rows)
    terms = (
        jnp.where(marks[:, None], _repeated(row, len(marks)), 0)
        for marks, row in zip(chosen.T, jnp.split(rows, len(rows)), strict=True)
    )
    return jax.lax.optimization_barrier(functools.reduce(operator.add, terms))


def _transport(stencils: Sequence[Stencil], *padded: Array) -> Array:
    reach = max(map(abs, stencils[0]))
    terms = (
        _repeated(weights[None], len(rows)) * rows[:, reach + at : reach + at + len(weights)]
        for stencil, rows in zip(stencils, padded, strict=True)
        for at, weights in stencil.items()
    )
    return functools.reduce(operator.add, terms)
