"""Adjoints of linear maps, by automatic transposition."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jmr.numerics.operators.trees import add_scaled, conjugate, inner, norm, random_like, zeros_like

Operator = Callable[[PyTree], PyTree]

_POWER_STEPS = 15


def value_and_adjoint(function: Operator, point: PyTree) -> tuple[PyTree, Operator]:
    """The function's value at a point, and the adjoint of its derivative there."""
    value, transpose = jax.vjp(function, point)
    # For complex values JAX gives the transpose, which differs from the adjoint by conjugation.
    return value, lambda output: conjugate(transpose(conjugate(output))[0])


def adjoint(operator: Operator, example: PyTree) -> Operator:
    """The adjoint of a linear `operator`, whose inputs look like `example`."""
    return value_and_adjoint(operator, example)[1]


def linearised(function: Operator, point: PyTree) -> tuple[PyTree, Operator, Operator]:
    """The function's value at a point, its derivative there, and the adjoint of that."""
    value, derivative = jax.linearize(function, point)

    def derivative_adjoint(output: PyTree) -> PyTree:
        return conjugate(jax.linear_transpose(derivative, point)(conjugate(output))[0])

    return value, derivative, derivative_adjoint


def with_transpose(
    operator: Operator, transpose: Operator, argument: PyTree, example_output: PyTree
) -> PyTree:
    """A linear `operator(argument)`, for which reverse mode takes the hand-written `transpose`.

    Unlike under `jax.custom_vjp`, forward mode and higher derivatives still work. JAX lets only a
    linear solve name its own transpose, so this solves (x, y − operator(x)) = (argument, 0). The
    pair is one vector, since JAX cannot transpose a solve of which one part is constant.
    """
    target, as_pair = ravel_pytree((argument, zeros_like(example_output)))
    operator = jax.jit(operator)  # it is used twice, and is traced once

    def sheared(factor: int, vector: Array) -> Array:
        source, image = as_pair(vector)
        return ravel_pytree((source, add_scaled(image, factor, operator(source))))[0]

    def solve_transposed(_: Operator, vector: Array) -> Array:
        source, image = as_pair(vector)
        return ravel_pytree((add_scaled(source, 1, transpose(image)), image))[0]

    solution = jax.lax.custom_linear_solve(
        lambda vector: sheared(-1, vector),
        target,
        solve=lambda _, vector: sheared(1, vector),
        transpose_solve=solve_transposed,
    )
    return as_pair(solution)[1]


def largest_eigenvalue(operator: Operator, example: PyTree) -> Array:
    """By power iteration, which approaches it from below."""

    def power_step(vector: PyTree, _: None) -> tuple[PyTree, Array]:
        image = operator(vector)
        size = norm(image)
        return jax.tree.map(lambda leaf: (leaf / (size + 1e-30)).astype(leaf.dtype), image), size

    probe = random_like(example, np.random.default_rng(0))
    return jax.lax.scan(power_step, probe, length=_POWER_STEPS)[1][-1]


def adjoint_mismatch(
    operator: Operator,
    example: PyTree,
    claimed_adjoint: Operator | None = None,
    seed: int = 0,
) -> float:
    """|⟨Ax, y⟩ − ⟨x, A*y⟩| for random x and y, relative to the usual size of such a product.

    It is near the rounding error if the operator is linear and its adjoint is right.
    """
    random = np.random.default_rng(seed)
    source = random_like(example, random)
    image = operator(source)
    probe = random_like(image, random)
    returned = (claimed_adjoint or adjoint(operator, example))(probe)
    gap = inner(image, probe) - inner(source, returned)
    return float(jnp.abs(gap) / norm(image))
