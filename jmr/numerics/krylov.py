"""Matrix-free linear solves that can be differentiated, and that own up when they fail."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jmr.numerics.adjoints import inner

Operator = Callable[[Array], Array]


def _ratio(numerator: Scalar, denominator: Scalar) -> Scalar:
    return jnp.where(denominator == 0, 0, numerator / denominator)


def bicgstab(
    operator: Operator, target: Float[Array, "*shape"], tolerance: float, max_iterations: int
) -> Float[Array, "*shape"]:
    """Solve operator(x) = target for an operator near the identity; NaN if that fails."""
    # Unit scale keeps the squared norms within the range of float32.
    scale = jnp.maximum(jnp.abs(target).max(), jnp.finfo(target.dtype).tiny)
    target = target / scale
    allowed = tolerance**2 * inner(target, target)
    shadow = target - operator(target)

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

    start = (target, shadow, shadow, inner(shadow, shadow), 0)
    solution, residual, *_ = jax.lax.while_loop(unfinished, iterate, start)
    return jnp.where(inner(residual, residual) <= allowed, scale * solution, jnp.nan)


def solve_near_identity(
    operator: Operator, target: Float[Array, "*shape"], max_iterations: int = 200
) -> Float[Array, "*shape"]:
    """`bicgstab` to nearly the working precision, with derivatives by implicit differentiation."""
    tolerance = 1e-11 if target.dtype == jnp.float64 else 1e-5

    def solve(apply: Operator, right_side: Array) -> Array:
        return bicgstab(apply, right_side, tolerance, max_iterations)

    return jax.lax.custom_linear_solve(operator, target, solve, transpose_solve=solve)
