"""Differences on grids."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def shifted(values: Array, offset: int, axis: int) -> Array:
    """values[i + offset] along an axis, and zero beyond its ends."""
    widths = [(0, 0, 0)] * values.ndim
    widths[axis] = (-offset, offset, 0)
    if abs(offset) >= values.shape[axis]:
        return jnp.zeros_like(values)
    return jax.lax.pad(values, jnp.zeros((), values.dtype), widths)


def forward_difference(values: Array, axis: int) -> Array:
    """values[i + 1] − values[i] along an axis, and zero at its end."""
    widths = [(0, int(other == axis)) for other in range(values.ndim)]
    return jnp.pad(jnp.diff(values, axis=axis), widths)


def curl(
    potential: Float[Array, "3 X Y Z"], spacing: Float[Array, "3"]
) -> Float[Array, "3 X-2 Y-2 Z-2"]:
    """The curl by central differences, one voxel in from every face.

    Its divergence by central differences is zero, up to rounding.
    """

    def derivative(component: int, axis: int) -> Array:
        values = potential[component % 3]
        axis %= 3
        change = shifted(values, 1, axis) - shifted(values, -1, axis)
        return change[1:-1, 1:-1, 1:-1] / (2 * spacing[axis])

    return jnp.stack([derivative(i + 2, i + 1) - derivative(i + 1, i + 2) for i in range(3)])


def cell_divergence(field: Float[Array, "3 x y z"], spacing: Float[Array, "3"]) -> Array:
    """The mean divergence of the trilinear interpolant, in each cell between eight voxels."""

    def term(axis: int) -> Array:
        values = field[axis]
        for other in range(3):
            if values.shape[other] == 1:
                values = values * (other != axis)
                continue
            low = jax.lax.slice_in_dim(values, 0, -1, axis=other)
            high = jax.lax.slice_in_dim(values, 1, None, axis=other)
            values = (high - low) / spacing[axis] if other == axis else (high + low) / 2
        return values

    return term(0) + term(1) + term(2)
