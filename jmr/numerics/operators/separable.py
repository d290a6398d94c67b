"""Operators that act on each axis of a volume in turn, such as a Gaussian blur.

A product with one matrix for each axis is faster than a filter, on every device. On the host,
SciPy's `gaussian_filter` does the blurring.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float


def along_axes(volumes: Float[Array, "..."], matrices: Sequence[ArrayLike]) -> Float[Array, "..."]:
    """Multiply each of the last axes by its own matrix, which is (new, old)."""
    for matrix in matrices:  # each product moves its axis to the end
        volumes = jnp.tensordot(volumes, matrix, (-len(matrices), 1), precision="highest")
    return volumes


def gaussian_matrix(
    length: int, width: float, *, reach: float = np.inf, margin: int = 0
) -> Float[np.ndarray, "new old"]:
    """A Gaussian of deviation `width` and peak one in each row, zero beyond `reach` deviations.

    The columns go on for `margin` samples beyond each end.
    """
    columns = np.arange(-margin, length + margin)
    distance = np.abs(np.subtract.outer(np.arange(length), columns)) / width
    return np.exp(-(distance**2) / 2) * (distance <= reach)
