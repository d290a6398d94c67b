"""Nearby voxels have alike time courses, so the matrix of each small block has a low rank."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PyTree, Scalar

from jmr.errors import InputError
from jmr.numerics.compute.precision import product
from jmr.numerics.penalties.terms import Penalty, as_penalty

Blocks = Inexact[Array, "block voxel channel"]
Sides = int | tuple[int, ...]
"""In voxels: one for all spatial axes, or one for each."""


class BlockNuclearNorm(eqx.Module):
    """The sum of the singular values of all blocks, averaged over the tilings."""

    side: Sides = eqx.field(static=True)
    tilings: int = eqx.field(static=True, default=1)

    def __call__(self, images: PyTree) -> Scalar:
        blocks = map(self._all_blocks, jax.tree.leaves(images))
        return jnp.asarray(sum(jnp.linalg.svdvals(own).sum() for own in blocks)) / self.tilings

    def proximal(self, images: PyTree, length: Any) -> PyTree:
        def shrunk(image: Array) -> Array:
            blocks, back_in_place = jax.vjp(self._all_blocks, image)
            gram = product(_adjoint(blocks), blocks)
            threshold = jnp.asarray(length, jnp.finfo(image.dtype).dtype)
            return back_in_place(product(blocks, _damping(gram, threshold)))[0] / self.tilings

        return jax.tree.map(shrunk, images)

    def _all_blocks(self, image: Array) -> Blocks:
        shifts = (tiling / self.tilings for tiling in range(self.tilings))
        return jnp.concatenate([_blocks(image, self.side, shift) for shift in shifts])


def locally_low_rank(block: Sides = 8, tilings: int = 1) -> Penalty:
    """The nuclear norms of blocks that tile an image, with `block` voxels along each side.

    The last axis holds the frames or channels, and all others are spatial. Several `tilings`, each
    shifted along the diagonal, hide the blocks' borders. Their shrinkages are averaged, which is
    the exact step of a convex penalty just below their mean (the proximal average).
    """
    if np.min(block) < 1:
        raise InputError(f"A block needs at least one voxel along each side, and not {block}.")
    if tilings < 1:
        raise InputError(f"A low rank needs at least one tiling, and not {tilings}.")
    return as_penalty(BlockNuclearNorm(block, tilings))


def _blocks(image: Array, side: Sides, shift: float) -> Blocks:
    """Zeros fill the blocks at the faces, which changes none of their singular values."""
    if image.ndim < 2:
        raise InputError(f"A low rank needs voxels and channels, but the shape is {image.shape}.")
    *lengths, channels = image.shape
    if np.shape(side) not in ((), (len(lengths),)):
        raise InputError(f"A block of {side} voxels does not go with the shape {image.shape}.")
    sides = np.minimum(side, lengths)
    before = np.where(sides < lengths, shift * sides, 0).astype(int)
    counts = -(-(before + lengths) // sides)
    missing = zip(before, counts * sides - before - lengths, strict=True)
    split = np.stack([counts, sides], axis=1).ravel()
    tiled = jnp.pad(image, [*missing, (0, 0)]).reshape(*split, channels)
    order = [*range(0, len(split), 2), *range(1, len(split), 2), len(split)]
    return tiled.transpose(order).reshape(math.prod(counts), math.prod(sides), channels)


def _adjoint(matrices: Array) -> Array:
    return jnp.conj(matrices).mT


def _kept_shares(singular: Array, threshold: Array) -> Array:
    survives = singular > threshold
    return jnp.where(survives, 1 - threshold / jnp.where(survives, singular, 1), 0)


@jax.custom_jvp
def _damping(gram: Array, threshold: Array) -> Array:
    """The matrix that lowers each singular value of X by the threshold, given XᴴX."""
    squares, vectors = jnp.linalg.eigh(gram)
    shares = _kept_shares(jnp.sqrt(jnp.maximum(squares, 0)), threshold)
    return product(vectors * shares[:, None], _adjoint(vectors))


@_damping.defjvp
def _damping_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """By divided differences. The automatic rule is NaN where singular values tie, as zeros do."""
    (gram, threshold), (gram_change, threshold_change) = primals, tangents
    squares, vectors = jnp.linalg.eigh(gram)
    singular = jnp.sqrt(jnp.maximum(squares, 0))
    larger = jnp.maximum(singular[:, None], singular[..., None])
    smaller = jnp.minimum(singular[:, None], singular[..., None])
    # (share(a) − share(b)) / (a² − b²), in forms that stay exact as b approaches a.
    both_survive = threshold / (larger * smaller * (larger + smaller))
    one_survives = _kept_shares(larger, threshold) / ((larger - smaller) * (larger + smaller))
    slopes = jnp.select([smaller > threshold, larger > threshold], [both_survive, one_survives])
    by_threshold = jnp.where(singular > threshold, -1 / singular, 0)

    change = slopes * product(_adjoint(vectors), product(gram_change, vectors))
    change += threshold_change * jax.vmap(jnp.diag)(by_threshold)
    return _damping(gram, threshold), product(vectors, product(change, _adjoint(vectors)))
