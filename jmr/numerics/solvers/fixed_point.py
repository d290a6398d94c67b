"""Repeating a solver's step until its estimate settles."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jmr.errors import FitError
from jmr.numerics.compute.batching import map_threads
from jmr.numerics.compute.devices import gathered, spread
from jmr.numerics.operators.adjoints import inner
from jmr.numerics.solution import Solution, Status

_STEPS_PER_CHECK = 10

Step = Callable[[PyTree, tuple], tuple]
"""From an operator and a state, whose first entry is the estimate, to the next state."""


def iterate(
    step: Step,
    blocks: Sequence[tuple[PyTree, tuple]],
    *,
    tolerance: float,
    max_iterations: int,
    on_step: Callable[[int], None] = lambda done: None,
    watched: int = 4,
) -> Solution[list[np.ndarray]]:
    """Advance independent blocks, each an operator and a state, which is used up.

    The history is each step's change relative to the estimate, and `tolerance` bounds it for the
    last `watched` steps, since momentum passes through slow turns. All blocks stop together, so
    the result does not depend on how the problem was cut. A single block is spread over the
    devices.
    """
    if len(blocks) == 1:
        blocks = [spread(blocks[0], *blocks[0][1][0].shape[:1])]
    operators, states = zip(*blocks, strict=True)
    history: list[float] = []

    def advance(block: tuple[PyTree, tuple]) -> tuple[tuple, np.ndarray]:
        count = min(_STEPS_PER_CHECK, max_iterations - len(history))
        state, squares = _steps(step, *block, count)
        return state, gathered(squares).astype(np.float64)[:count]

    status = Status.ITERATION_LIMIT
    while len(history) < max_iterations and status is not Status.CONVERGED:
        pending = list(zip(operators, states, strict=True))
        states, squares = zip(*map_threads(advance, pending), strict=True)
        changes, sizes = np.sum(squares, axis=0).T
        if not math.isfinite(changes[-1] + sizes[-1]):
            raise FitError(f"The solver diverged within {len(history) + len(sizes)} steps.")
        history += np.sqrt(changes / (sizes + 1e-30)).tolist()
        on_step(len(history))
        if len(history) >= watched and _settled(history[-watched:], tolerance):
            status = Status.CONVERGED
    return Solution(
        value=[gathered(state[0]) for state in states], status=status, history=tuple(history)
    )


def _settled(changes: list[float], tolerance: float) -> bool:
    """Small steps are no sign of the end while momentum still makes them grow."""
    growing = changes[-1] > 1.1 * changes[0] + 1e-3 * tolerance
    return max(changes) < tolerance and not growing


@functools.partial(jax.jit, static_argnums=0, donate_argnums=2)
def _steps(step: Step, operator: PyTree, state: tuple, count: Any) -> tuple[tuple, Array]:
    def advance(index: Array, carry: tuple) -> tuple:
        state, squares = carry
        following = step(operator, state)
        change = following[0] - state[0]
        norms = jnp.stack([inner(change, change), inner(following[0], following[0])])
        return following, squares.at[index].set(norms)

    squares = jnp.zeros((_STEPS_PER_CHECK, 2), state[0].dtype)
    return jax.lax.fori_loop(0, count, advance, (state, squares))
