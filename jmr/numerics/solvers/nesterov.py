"""Nesterov's accelerated method. Operators are pytrees, so their arrays are not compiled in."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jmr.numerics.operators.adjoints import inner
from jmr.numerics.solution import Solution
from jmr.numerics.solvers.fixed_point import iterate


def extrapolate(current: PyTree, previous: PyTree, age: Any) -> PyTree:
    momentum = jnp.maximum(age - 1, 0) / (age + 2)
    return jax.tree.map(lambda now, before: now + momentum * (now - before), current, previous)


@jax.jit
def accelerated_step(descent_step: Callable[[Array], Array], state: tuple) -> tuple:
    """The state is the estimate, the one before it, and the age of the momentum."""
    current, previous, age = state
    ahead = extrapolate(current, previous, age)
    step = descent_step(ahead)
    following = ahead + step
    # Momentum that points uphill is dropped, which makes the convergence linear.
    return following, current, jnp.where(inner(step, following - current) < 0, 0, age + 1)


def accelerated_descent(
    descent_step: Callable[[Array], Array],
    start: Array,
    *,
    tolerance: float,
    max_iterations: int,
    on_step: Callable[[int], None] = lambda done: None,
) -> Solution[np.ndarray]:
    """Minimise a convex function, given the safe step −M⁻¹∇f(x) for some M above its Hessian.

    The history is each step's change relative to the iterate, and `tolerance` bounds it.
    """
    state = (start.copy(), start.copy(), jnp.zeros((), start.dtype))
    fit = iterate(
        accelerated_step,
        [(descent_step, state)],
        tolerance=tolerance,
        max_iterations=max_iterations,
        on_step=on_step,
    )
    return Solution(value=fit.value[0], status=fit.status, history=fit.history)
