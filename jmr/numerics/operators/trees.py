"""Pytrees of real or complex arrays, as the vectors of one real space."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree, Scalar


def inner(first: PyTree, second: PyTree) -> Scalar:
    """The real inner product."""
    products = jax.tree.map(lambda a, b: jnp.sum(jnp.real(jnp.conj(a) * b)), first, second)
    return jnp.asarray(sum(jax.tree.leaves(products)))


def norm(tree: PyTree) -> Scalar:
    return jnp.sqrt(inner(tree, tree))


def scaled(factor: Any, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: (factor * leaf).astype(leaf.dtype), tree)


def add_scaled(base: PyTree, factor: Any, step: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: (a + factor * b).astype(a.dtype), base, step)


def difference(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(jnp.subtract, first, second)


def zeros_like(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def conjugate(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.conj, tree)


def choose(condition: Any, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def real_dtype(tree: PyTree) -> np.dtype:
    """The type of a norm of the tree."""
    return jnp.finfo(jnp.result_type(*jax.tree.leaves(tree))).dtype


def inexact(tree: PyTree) -> PyTree:
    """With JAX arrays of floats in place of Python's numbers and of integers."""

    def convert(leaf: Any) -> Array:
        return jnp.asarray(leaf, jnp.result_type(leaf, 1.0))

    return jax.tree.map(convert, tree)


def random_like(tree: PyTree, random: np.random.Generator) -> PyTree:
    def draw(leaf: Array) -> Array:
        values = random.standard_normal(leaf.shape)
        if jnp.iscomplexobj(leaf):
            values = values + 1j * random.standard_normal(leaf.shape)
        return jnp.asarray(values, leaf.dtype)

    return jax.tree.map(draw, tree)


def as_vector(tree: PyTree) -> tuple[Float[Array, " entry"], Callable[[Array], PyTree]]:
    """All real and imaginary parts in one vector, and the function that undoes this."""
    leaves, structure = jax.tree.flatten(tree)
    parts = [(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else (leaf,) for leaf in leaves]
    vector, split = ravel_pytree(parts)

    def as_tree(vector: Array) -> PyTree:
        joined = [jax.lax.complex(*own) if len(own) == 2 else own[0] for own in split(vector)]
        return jax.tree.unflatten(structure, joined)

    return vector, as_tree
