"""A volume between its voxels, as a natural cubic spline. Places are in voxels."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jmr.numerics.compute.precision import product

_TAPS = 4


def spline_matrix(length: int) -> Float[np.ndarray, "coefficient sample"]:
    """From samples to their B-spline coefficients, which go on in a line beyond each end."""
    padded = np.pad(np.eye(length), ((1, 2), (0, 0)), "reflect", reflect_type="odd")
    at_samples = (padded[:-3] + 4 * padded[1:-2] + padded[2:-1]) / 6
    matrix = padded @ np.linalg.inv(at_samples)
    # Far from the diagonal the entries would be denormal in float32, which is slow.
    return np.where(np.abs(matrix) > 1e-9, matrix, 0)


def cubic_weights(after: Float[Array, "*place"]) -> list[Float[Array, "*place"]]:
    """Of a cubic B-spline's four coefficients, at a place that lies `after` the second."""
    before = 1 - after
    middle = [2 / 3 - own**2 * (1 - own / 2) for own in (after, before)]
    return [before**3 / 6, *middle, after**3 / 6]


def spline_at(
    coefficients: Float[Array, "i j k"], places: Float[Array, "3 ..."]
) -> Float[Array, "..."]:
    """`coefficients` are a volume times a `spline_matrix` along each axis.

    The spline goes on for half a voxel beyond the outermost samples, and is level from there.
    """
    (x, by_x), (y, by_y), (z, by_z) = (
        _taps(own, size - 3) for own, size in zip(places, coefficients.shape, strict=True)
    )
    _, rows, columns = coefficients.shape
    flat, first = coefficients.ravel(), (x * rows + y) * columns + z

    def along_z(start: Array) -> Array:
        return _blend(by_z, lambda k: flat.at[start + k].get(mode="promise_in_bounds"))

    def add_plane(i: Array, total: Array) -> Array:
        plane = _blend(by_y, lambda j: along_z(first + (i * rows + j) * columns))
        return total + jnp.stack(by_x)[i] * plane

    return jax.lax.fori_loop(0, _TAPS, add_plane, jnp.zeros(x.shape, flat.dtype))


def affine_resampled(
    volume: Float[Array, "x y z"], transform: Float[ArrayLike, "3 4"]
) -> Float[Array, "x y z"]:
    """At each voxel v, the volume's value at `transform`·(v, 1). It is level beyond its faces.

    One pass along each axis takes 12 samples for a voxel, and not 64. That needs a transform that
    turns by well under 45°. The last axis goes first, so it may be far coarser than the others.
    """
    rows = jnp.asarray(transform, volume.dtype)
    passes = []
    for axis in range(3):
        # The earlier passes count this axis as the source does, so it is solved for.
        passes.append(row := rows[axis])
        unit = jnp.eye(4, dtype=volume.dtype)[axis]
        rows = rows + rows[:, axis, None] * ((unit - row) / row[axis])[None]
    for axis in reversed(range(3)):
        volume = _resampled_along(volume, axis, passes[axis])
    return volume


def _resampled_along(volume: Array, axis: int, row: Float[Array, "4"]) -> Array:
    length, indices = volume.shape[axis], jnp.indices(volume.shape, sparse=True)
    places = sum(row[n] * index for n, index in enumerate(indices)) + row[3]
    first, weights = _taps(jnp.clip(places, 0, length - 1), length)
    matrix = spline_matrix(length).astype(volume.dtype)
    coefficients = jnp.moveaxis(product(jnp.moveaxis(volume, axis, -1), matrix.T), -1, axis)
    return _blend(
        weights,
        lambda tap: jnp.take_along_axis(coefficients, first + tap, axis, mode="promise_in_bounds"),
    )


def _blend(weights: list[Array], value_at: Callable[[int], Array]) -> Array:
    first, *others = (weight * value_at(tap) for tap, weight in enumerate(weights))
    return sum(others, start=first)


def _taps(places: Array, length: int) -> tuple[Array, list[Array]]:
    """The first of the four coefficients that count at each place, and their weights."""
    first = jnp.clip(jnp.floor(jnp.nan_to_num(places)), 0, max(length - 2, 0))
    return first.astype(jnp.int32), cubic_weights(jnp.clip(places - first, -0.5, 1.5))
