"""Fields as sums of cosines, in which smoothness is a weight on each coefficient."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array, Float
from scipy import fft

from jmr.numerics.operators.separable import along_axes


def cosine_synthesis(coefficients: Float[Array, "*field x y z"]) -> Float[Array, "*field x y z"]:
    """The orthonormal inverse DCT-II over the last three axes, as three matrix products."""
    bases = [fft.idct(np.eye(length), axis=0, norm="ortho") for length in coefficients.shape[-3:]]
    return along_axes(coefficients, [np.asarray(basis, coefficients.dtype) for basis in bases])


def cosine_analysis(field: Float[np.ndarray, "x y z"]) -> Float[np.ndarray, "x y z"]:
    """The coefficients of a field, on the host."""
    return np.asarray(fft.dctn(field, norm="ortho"))


def squared_wavenumbers(shape: Sequence[int], spacing: np.ndarray) -> Float[np.ndarray, "x y z"]:
    """|k|² of each coefficient, in radians per unit of `spacing`."""
    axes = (np.pi * np.arange(n) / (n * step) for n, step in zip(shape, spacing, strict=True))
    return np.sum(np.square(np.meshgrid(*axes, indexing="ij")), axis=0)
