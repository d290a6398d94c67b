"""Adjoints of linear maps, by automatic transposition."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar


def inner(first: PyTree, second: PyTree) -> Scalar:
    """The real inner product of two pytrees."""
    products = jax.tree.map(lambda a, b: jnp.sum(jnp.real(jnp.conj(a) * b)), first, second)
    return jnp.asarray(sum(jax.tree.leaves(products)))


def add_scaled(base: PyTree, factor: Any, step: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a + factor * b, base, step)


def adjoint(operator: Callable[[PyTree], PyTree], example: PyTree) -> Callable[[PyTree], PyTree]:
    """The adjoint of a linear `operator`, whose inputs look like `example`."""
    _, transpose = jax.vjp(operator, example)

    def conjugate(tree: PyTree) -> PyTree:
        return jax.tree.map(jnp.conj, tree)

    return lambda output: conjugate(transpose(conjugate(output))[0])


def adjoint_mismatch(
    operator: Callable[[PyTree], PyTree],
    example: PyTree,
    claimed_adjoint: Callable[[PyTree], PyTree] | None = None,
    seed: int = 0,
) -> float:
    """|⟨Ax, y⟩ − ⟨x, A*y⟩| for random x and y, relative to the usual size of such a product.

    It is near the rounding error if the operator is linear and its adjoint is right.
    """
    random = np.random.default_rng(seed)

    def random_like(leaf: Array) -> Array:
        real, imaginary = random.standard_normal((2, *leaf.shape))
        return jnp.asarray(real + 1j * imaginary if jnp.iscomplexobj(leaf) else real, leaf.dtype)

    source = jax.tree.map(random_like, example)
    image = operator(source)
    probe = jax.tree.map(random_like, image)
    returned = (claimed_adjoint or adjoint(operator, example))(probe)
    gap = inner(image, probe) - inner(source, returned)
    return float(jnp.abs(gap) / jnp.sqrt(inner(image, image)))
