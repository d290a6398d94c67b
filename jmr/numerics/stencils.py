"""Differences and stencils on grids."""

import functools
import math
from collections.abc import Sequence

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


def flat_offset(shape: Sequence[int], axis: int, steps: int) -> int:
    """How far apart in the flattened array two voxels are that lie `steps` apart along an axis."""
    return steps * math.prod(shape[axis + 1 :])


def _flat_shifts(values: Float[Array, " voxel"], offsets: Sequence[int]) -> list[Array]:
    reach = max(map(abs, offsets))
    # Once padded for good, every shift is a plain slice, which vectorises.
    padded = jax.lax.optimization_barrier(jnp.pad(values, reach))
    return [padded[reach + offset : reach + offset + len(values)] for offset in offsets]


def stencil_sum(
    offsets: tuple[int, ...], weights: tuple[Array, ...], values: Float[Array, " voxel"]
) -> Float[Array, " voxel"]:
    """Σₖ weightsₖ[i]·values[i + offsetsₖ] on a flattened grid."""
    terms = map(jnp.multiply, weights, _flat_shifts(values, offsets))
    return functools.reduce(jnp.add, terms)


apply_stencil = jax.custom_vjp(stencil_sum, nondiff_argnums=(0,))
"""`stencil_sum`, whose transpose gathers where the automatic one would scatter."""


def _forward(offsets: tuple[int, ...], weights: tuple[Array, ...], values: Array) -> tuple:
    return stencil_sum(offsets, weights, values), (weights, values)


def _backward(offsets: tuple[int, ...], saved: tuple, cotangent: Array) -> tuple:
    weights, values = saved
    opposite = tuple(-offset for offset in offsets)
    # These depend on the weights alone, so XLA computes them once for a whole loop.
    transposed = tuple(map(shifted, weights, opposite, [0] * len(weights)))
    by_weight = tuple(cotangent * neighbour for neighbour in _flat_shifts(values, offsets))
    return by_weight, stencil_sum(opposite, transposed, cotangent)


apply_stencil.defvjp(_forward, _backward)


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
