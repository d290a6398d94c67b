"""The paper's two approximations to the Sobolev norm in which its descent is steepest."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jmr.numerics.operators.wavelets import sobolev_smoothing

Unknowns = tuple[Float[Array, "3 x y z"], Float[Array, "x y z"]]
"""The velocity v, and the first frame ρ₀."""


class DiagonalMetric(eqx.Module):
    """H⁻¹ for the diagonal of the hat functions' H¹ products, scaled to a mean of one.

    Each face that a voxel lies on cuts its hat function in half, whatever the voxel size.
    """

    def __call__(self, gradient: Unknowns) -> Unknowns:
        velocity, first_frame = gradient
        for axis, length in enumerate(first_frame.shape):
            diagonal = np.where(np.isin(np.arange(length), (0, length - 1)), 0.5, 1)
            along = [-1 if index == axis + 1 else 1 for index in range(4)]
            velocity *= (diagonal.mean() / diagonal).astype(velocity.dtype).reshape(along)
        return velocity, first_frame


class WaveletMetric(eqx.Module):
    """H⁻¹ for the wavelet form of the H^order product. It keeps the velocity within the mask."""

    order: Any
    mask: Float[Array, "x y z"]

    def __call__(self, gradient: Unknowns) -> Unknowns:
        return sobolev_smoothing(gradient[0], self.order) * self.mask[None], gradient[1]
