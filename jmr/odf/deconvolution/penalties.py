"""Rügge's penalties, for `numerics.invert`. An ODF ψ is an image with its coefficients last.

`basis` is the highest order of the harmonics. `weights`, if given, has a factor for each voxel.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from jmr.errors import InputError
from jmr.numerics import Penalty, as_penalty, non_negative, squared_norm
from jmr.numerics.compute.precision import product
from jmr.numerics.operators.stencils import forward_difference, shifted
from jmr.odf.deconvolution.horizontal import index_gradient, spatial_moments
from jmr.odf.sphere.bases import Basis, harmonic_basis


class SpatialForm(eqx.Module):
    """½ Σ over voxels and axes of ∂ᵢψ·Mᵢⱼ·∂ⱼψ, as the mean over all one-sided differences."""

    mask: Bool[ArrayLike, "x y z"]
    moments: Float[ArrayLike, "3 3 function function"]
    weights: Any

    def __call__(self, odf: Array) -> Scalar:
        inside, moments = jnp.asarray(self.mask)[..., None], jnp.asarray(self.moments, odf.dtype)
        if odf.shape != (shape := (*inside.shape[:3], moments.shape[-1])):
            raise InputError(f"The ODFs must have the shape {shape}, but have {odf.shape}.")
        central, second = [], []
        for axis in range(3):
            forward = forward_difference(odf, axis) * (inside & shifted(inside, 1, axis))
            backward = shifted(forward, -1, axis)
            central.append((forward + backward) / 2)
            second.append((forward - backward) / 2)
        density = sum(product(second[i], moments[i, i]) * second[i] for i in range(3))
        density += sum(product(central[i], moments[i, j]) * central[j] for i, j in np.ndindex(3, 3))
        return (self.weights * jnp.sum(density, axis=-1)).sum() / 2


def horizontal_penalty(
    mask: Bool[np.ndarray, "x y z"], affine: np.ndarray, basis: int | Basis, weights: Any = 1.0
) -> Penalty:
    """½∫(u·∇ψ)²: an ODF should change little along its own directions u. Lengths are in voxels."""
    moments = spatial_moments(_basis(basis), index_gradient(mask, affine), 1.0, 0.0)
    return as_penalty(SpatialForm(mask, moments, weights))


def isotropic_penalty(
    mask: Bool[np.ndarray, "x y z"], affine: np.ndarray, basis: int | Basis, weights: Any = 1.0
) -> Penalty:
    """½∫|∇ψ|², which smooths across the fibres too."""
    moments = spatial_moments(_basis(basis), index_gradient(mask, affine), 0.0, 1.0)
    return as_penalty(SpatialForm(mask, moments, weights))


def angular_penalty(basis: int | Basis, weights: Any = 1.0) -> Penalty:
    """½∫|Grad ψ|², with the gradient on the sphere."""
    return voxel_wise_form(_basis(basis).stiffness, weights)


def negativity_penalty(basis: int | Basis) -> Penalty:
    """½∫min(ψ, 0)², the smooth stand-in for `non_negative_amplitudes`."""
    return squared_norm().of(Partial(jnp.minimum, 0.0)).of(amplitudes(basis))


def non_negative_amplitudes(basis: int | Basis) -> Penalty:
    """The constraint ψ ≥ 0, in a few hundred directions."""
    return non_negative().of(amplitudes(basis))


def amplitudes(basis: int | Basis) -> Partial:
    """From coefficients to values on the sphere, each times the root of its area."""
    return Partial(_times, _basis(basis).samples)


def voxel_wise_form(matrix: Float[np.ndarray, "function function"], weights: Any) -> Penalty:
    """½ Σ over voxels of ψ·matrix·ψ."""
    return as_penalty(Partial(_form, matrix, weights))


def _form(matrix: ArrayLike, weights: Any, odf: Array) -> Scalar:
    return (weights * (_times(matrix, odf) * odf).sum(axis=-1)).sum() / 2


def _times(matrix: ArrayLike, odf: Array) -> Array:
    if odf.shape[-1:] != (count := np.shape(matrix)[:1]):
        raise InputError(f"The ODFs must end in {count[0]} coefficients, but are {odf.shape}.")
    return product(odf, jnp.asarray(matrix, odf.dtype))


def _basis(basis: int | Basis) -> Basis:
    return basis if isinstance(basis, Basis) else harmonic_basis(basis)
