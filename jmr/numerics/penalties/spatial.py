"""Penalties on images, whose first axes are the spatial ones."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from jmr.errors import InputError
from jmr.numerics.operators.stencils import forward_difference
from jmr.numerics.operators.wavelets import wavelet_details
from jmr.numerics.penalties.entrywise import l1
from jmr.numerics.penalties.terms import Penalty, as_penalty, squared_norm


class Differences(eqx.Module):
    """Each leaf's forward differences, stacked along a new first axis."""

    axes: tuple[int, ...] | None = eqx.field(static=True)

    def __call__(self, images: PyTree) -> PyTree:
        def of_image(image: Array) -> Array:
            axes = _spatial_axes(self.axes, image)
            return jnp.stack([forward_difference(image, axis) for axis in axes])

        return jax.tree.map(of_image, images)


class WaveletDetails(eqx.Module):
    """Each leaf's wavelet coefficients, with zeros in place of the coarsest averages."""

    axes: tuple[int, ...] | None = eqx.field(static=True)

    def __call__(self, images: PyTree) -> PyTree:
        def of_image(image: Array) -> Array:
            axes = _spatial_axes(self.axes, image)
            if len(axes) > 3:
                raise InputError(f"The wavelets take up to three axes, and not {axes}.")
            last = jnp.moveaxis(image, axes, range(-len(axes), 0))
            return wavelet_details(last.reshape(*last.shape, *[1] * (3 - len(axes))))

        return jax.tree.map(of_image, images)


class Lengths(eqx.Module):
    """The sum of the lengths of vectors, whose components run along the first axis."""

    def __call__(self, fields: PyTree) -> Scalar:
        lengths = (jnp.linalg.norm(field, axis=0) for field in jax.tree.leaves(fields))
        return jnp.asarray(sum(own.sum() for own in lengths))

    def proximal(self, fields: PyTree, length: Any) -> PyTree:
        def shortened(field: Array) -> Array:
            squared = jnp.real(field * jnp.conj(field)).sum(axis=0, keepdims=True)
            survives = squared > length**2
            kept = 1 - length * jax.lax.rsqrt(jnp.where(survives, squared, 1))
            return (jnp.where(survives, kept, 0) * field).astype(field.dtype)

        return jax.tree.map(shortened, fields)


def roughness(axes: Sequence[int] | None = None) -> Penalty:
    """½‖∇x‖², by differences between neighbours along `axes`: by default the first three."""
    return squared_norm().of(Differences(_as_tuple(axes)))


def total_variation(axes: Sequence[int] | None = None) -> Penalty:
    """Σ|∇x| over the voxels, which keeps edges. By default, `axes` are the first three."""
    return as_penalty(Lengths()).of(Differences(_as_tuple(axes)))


def wavelet_l1(axes: Sequence[int] | None = None) -> Penalty:
    """The ℓ₁ norm of the details under db3 wavelets. By default, `axes` are the first three.

    The images are periodic, once zeros have filled them up to a size that can be halved.
    """
    return l1().of(WaveletDetails(_as_tuple(axes)))


def _as_tuple(axes: Sequence[int] | None) -> tuple[int, ...] | None:
    return None if axes is None else tuple(axes)


def _spatial_axes(axes: tuple[int, ...] | None, image: Array) -> tuple[int, ...]:
    axes = tuple(range(min(image.ndim, 3))) if axes is None else axes
    if not axes or not all(-image.ndim <= axis < image.ndim for axis in axes):
        raise InputError(
            f"An unknown of shape {image.shape} is no image with the axes {axes}. "
            "Choose the images among the unknowns with `penalty.of`."
        )
    return tuple(axis % image.ndim for axis in axes)
