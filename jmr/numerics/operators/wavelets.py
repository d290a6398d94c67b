"""The periodic Daubechies-3 transform of volumes, and the Sobolev norms that it diagonalises."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

_A, _B = math.sqrt(10), math.sqrt(5 + 2 * math.sqrt(10))
_LOW_PASS = (
    np.array([1, 5, 10, 10, 5, 1])
    + _A * np.array([1, 1, -2, -2, 1, 1])
    + _B * np.array([1, 3, 2, -2, -3, -1])
) / math.sqrt(512)
_HIGH_PASS = _LOW_PASS[::-1] * [1, -1, 1, -1, 1, -1]


@functools.cache
def _analysis(length: int) -> np.ndarray:
    """One level along an axis, averages first. As a matrix it is faster than a strided filter."""
    if length == 1:
        return np.ones((1, 1))
    rows = np.arange(length // 2)[:, None]
    columns = (2 * rows + np.arange(-2, 4)) % length
    matrix = np.zeros((length, length))
    np.add.at(matrix, (rows, columns), _LOW_PASS)
    np.add.at(matrix, (rows + length // 2, columns), _HIGH_PASS)
    return matrix


def _along_each_axis(values: Array, matrix_for: Callable[[int], np.ndarray]) -> Array:
    for _ in range(3):  # each product moves its axis to the end
        matrix = matrix_for(values.shape[-3]).astype(values.dtype)
        values = jnp.tensordot(values, matrix, ((values.ndim - 3,), (1,)), precision="highest")
    return values


def _averages(shape: Sequence[int]) -> tuple:
    return (..., *(slice(max(length // 2, 1)) for length in shape[-3:]))


def wavelet_transform(volumes: Inexact[Array, "*shape"], levels: int) -> Inexact[Array, "*shape"]:
    """The orthogonal transform of the last three axes, which are multiples of 2^levels, or 1."""
    if levels == 0:
        return volumes
    split, corner = _along_each_axis(volumes, _analysis), _averages(volumes.shape)
    return split.at[corner].set(wavelet_transform(split[corner], levels - 1))


def inverse_wavelet_transform(
    coefficients: Float[Array, "*shape"], levels: int
) -> Float[Array, "*shape"]:
    if levels == 0:
        return coefficients
    corner = _averages(coefficients.shape)
    split = coefficients.at[corner].set(inverse_wavelet_transform(coefficients[corner], levels - 1))
    return _along_each_axis(split, lambda length: _analysis(length).T)


def wavelet_levels(shape: Sequence[int]) -> int:
    """As many as leave the longest axis about one filter long."""
    return max(int(math.log2(max(shape) / (len(_LOW_PASS) - 1))), 0)


def _padded(volumes: Array, levels: int) -> Array:
    """With zeros, until each of the last three axes can be halved that often."""
    missing = [-length % 2**levels * (length > 1) for length in volumes.shape[-3:]]
    return jnp.pad(volumes, [(0, 0)] * (volumes.ndim - 3) + [(0, count) for count in missing])


def wavelet_details(volumes: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """The transform of the last three axes, of any size, with zeros for the coarsest averages."""
    levels = max(wavelet_levels(volumes.shape[-3:]), 1)
    coefficients = wavelet_transform(_padded(volumes, levels), levels)
    coarsest = (slice(max(length >> levels, 1)) for length in coefficients.shape[-3:])
    return coefficients.at[(..., *coarsest)].set(0)


def sobolev_smoothing(volumes: Float[Array, "*shape"], order: Any) -> Float[Array, "*shape"]:
    """The adjoint of the embedding of H^order in L², on a grid of any size.

    The details of level j, counted from the coarsest, are divided by 4^(j·order). Padding with
    zeros keeps the map symmetric and positive definite.
    """
    shape = volumes.shape[-3:]
    levels = wavelet_levels(shape)
    padded = _padded(volumes, levels)
    level, corner = np.zeros(padded.shape[-3:], np.int8), (...,)
    for _ in range(levels - 1):
        level += 1
        corner = _averages(level[corner].shape)
        level[corner] -= 1
    weights = jnp.asarray(4.0, volumes.dtype) ** (-order * level.astype(volumes.dtype))
    weighted = wavelet_transform(padded, levels) * jnp.broadcast_to(weights, padded.shape)
    return inverse_wavelet_transform(weighted, levels)[(..., *map(slice, shape))]
