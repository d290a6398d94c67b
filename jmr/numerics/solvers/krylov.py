"""Matrix-free linear solves that can be differentiated, and that own up when they fail."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jmr.numerics.operators.trees import inner

Operator = Callable[[Array], Array]
FLOAT32_TOLERANCE = 1e-4


def _ratio(numerator: Scalar, denominator: Scalar) -> Scalar:
    return jnp.where(denominator == 0, 0, numerator / denominator)


def bicgstab(
    operator: Operator,
    target: Float[Array, "*shape"],
    guess: Float[Array, "*shape"],
    allowed: Scalar,
    max_iterations: int,
) -> Float[Array, "*shape"]:
    """Solve operator(x) = target to an `allowed` squared residual; NaN if that fails."""
    shadow = target - operator(guess)

    def unfinished(state: tuple) -> Array:
        _, residual, _, _, iteration = state
        return (inner(residual, residual) > allowed) & (iteration < max_iterations)

    def iterate(state: tuple) -> tuple:
        solution, residual, direction, overlap, iteration = state
        image = operator(direction)
        length = _ratio(overlap, inner(shadow, image))
        halfway = residual - length * image
        halfway_image = operator(halfway)
        damping = _ratio(inner(halfway_image, halfway), inner(halfway_image, halfway_image))
        solution = solution + length * direction + damping * halfway
        residual = halfway - damping * halfway_image
        next_overlap = inner(shadow, residual)
        memory = _ratio(next_overlap, overlap) * _ratio(length, damping)
        direction = residual + memory * (direction - damping * image)
        return solution, residual, direction, next_overlap, iteration + 1

    start = (guess, shadow, shadow, inner(shadow, shadow), 0)
    solution, residual, *_ = jax.lax.while_loop(unfinished, iterate, start)
    return jnp.where(inner(residual, residual) <= allowed, solution, jnp.nan)


def _fixed_point(operator: Operator, target: Array, size: Scalar, allowed: Scalar) -> tuple:
    """Add the residual to the solution while that halves it. Also says whether that sufficed."""

    def sufficient(size: Array, size_before: Array) -> Array:
        return size * _ratio(size, size_before) <= allowed  # the next residual, at this rate

    def worthwhile(state: tuple) -> Array:
        _, size, size_before = state
        return ~sufficient(size, size_before) & (4 * size < size_before)

    def iterate(state: tuple) -> tuple:
        solution, size, _ = state
        residual = jax.lax.optimization_barrier(target - operator(solution))
        return solution + residual, inner(residual, residual), size

    solution, *sizes = jax.lax.while_loop(worthwhile, iterate, (target, size, 5 * size))
    return solution, sufficient(*sizes)


def solve_near_identity(
    operator: Operator,
    target: Float[Array, "*shape"],
    max_iterations: int = 200,
    transposed: Operator | None = None,
) -> Float[Array, "*shape"]:
    """Solve operator(x) = target, with derivatives by implicit differentiation; NaN on failure.

    Fixed-point steps often suffice, and `bicgstab` takes over where they do not. `transposed`
    stands in for the operator's automatic transpose.
    """
    tolerance = 1e-12 if target.dtype == jnp.float64 else FLOAT32_TOLERANCE

    def solve_scaled(apply: Operator, side: Array) -> Array:
        size = inner(side, side)
        allowed = tolerance**2 * size
        guess, sufficed = _fixed_point(apply, side, size, allowed)
        return jax.lax.cond(
            sufficed,
            lambda x: x,
            lambda x: bicgstab(apply, side, x, allowed, max_iterations),
            guess,
        )

    def solve(apply: Operator, side: Array) -> Array:
        scale = jnp.abs(side).max()  # unit scale keeps squared norms within the range of float32
        return jax.lax.cond(
            scale == 0, lambda x: x, lambda x: scale * solve_scaled(apply, x / scale), side
        )

    return jax.lax.custom_linear_solve(
        operator, target, solve, lambda automatic, side: solve(transposed or automatic, side)
    )
