"""Nesterov's accelerated method. Operators are pytrees, so their arrays are not compiled in."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jmr.errors import FitError
from jmr.numerics.adjoints import inner
from jmr.numerics.solution import Solution, Status

_STEPS_PER_CHECK = 10


def extrapolate(current: PyTree, previous: PyTree, age: Any) -> PyTree:
    momentum = jnp.maximum(age - 1, 0) / (age + 2)
    return jax.tree.map(lambda now, before: now + momentum * (now - before), current, previous)


def accelerated_descent(
    descent_step: Callable[[Array], Array],
    start: Array,
    *,
    tolerance: float,
    max_iterations: int,
    on_step: Callable[[int], None] = lambda done: None,
) -> Solution[Array]:
    """Minimise a convex function, given the safe step −M⁻¹∇f(x) for some M above its Hessian.

    The history is each step's length relative to the iterate, and `tolerance` bounds it.
    """
    state, history = (start, start, jnp.zeros((), start.dtype)), []
    while len(history) < max_iterations:
        count = min(_STEPS_PER_CHECK, max_iterations - len(history))
        state, lengths = _accelerated_steps(descent_step, state, count)
        history += lengths.tolist()[:count]
        on_step(len(history))
        if not math.isfinite(history[-1]):
            raise FitError(f"The descent diverged within {len(history)} steps.")
        if history[-1] < tolerance:
            return Solution(value=state[0], status=Status.CONVERGED, history=tuple(history))
    return Solution(value=state[0], status=Status.ITERATION_LIMIT, history=tuple(history))


@jax.jit
def _accelerated_steps(
    descent_step: Callable[[Array], Array], state: tuple, count: Any
) -> tuple[tuple, Array]:
    def advance(index: Array, carry: tuple) -> tuple:
        (current, previous, age), lengths = carry
        ahead = extrapolate(current, previous, age)
        step = descent_step(ahead)
        following = ahead + step
        # Momentum that points uphill is dropped, which makes the convergence linear.
        age = jnp.where(inner(step, following - current) < 0, 0, age + 1)
        length = jnp.sqrt(inner(step, step) / (inner(following, following) + 1e-30))
        return (following, current, age), lengths.at[index].set(length)

    lengths = jnp.zeros(_STEPS_PER_CHECK, state[0].dtype)
    return jax.lax.fori_loop(0, count, advance, (state, lengths))
