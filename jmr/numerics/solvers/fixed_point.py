"""Repeating a solver's step until its estimate settles."""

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
from jmr.numerics.compute.row_blocks import tall_inner
from jmr.numerics.solution import Solution, Status

_STEPS_PER_CHECK = 10
_MOST_STEPS = 40  # in one call, for a single block; each call sets up its work arrays anew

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
    alone = len(blocks) == 1
    if alone:
        blocks = [spread(blocks[0], *blocks[0][1][0].shape[:1])]
    operators, states = zip(*blocks, strict=True)
    history: list[float] = []

    def advance(block: tuple[PyTree, tuple]) -> tuple[tuple, np.ndarray]:
        left = max_iterations - len(history)
        if alone:
            state, squares, done = _steps_alone(
                step, *block, min(_MOST_STEPS, left), tolerance, watched
            )
        else:
            state, squares, done = _steps(step, *block, min(_STEPS_PER_CHECK, left), 0.0, watched)
        return state, gathered(squares).astype(np.float64)[: int(gathered(done))]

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


def _take_steps(
    step: Step, operator: PyTree, state: tuple, count: Any, tolerance: Any, watched: Any
) -> tuple[tuple, Array, Array]:
    """`count` steps, or fewer once `watched` in a row are small. Also their norms and number."""

    def advance(carry: tuple) -> tuple:
        state, squares, index, small = carry
        following = step(operator, state)
        change = following[0] - state[0]
        norms = jnp.stack([tall_inner(change, change), tall_inner(following[0], following[0])])
        small = jnp.where(norms[0] < tolerance**2 * norms[1], small + 1, 0)
        return following, squares.at[index].set(norms), index + 1, small

    def goes_on(carry: tuple) -> Array:
        index, small = carry[2:]
        return (index < count) & ((index < _STEPS_PER_CHECK) | (small < watched))

    squares, none = jnp.zeros((_MOST_STEPS, 2), state[0].dtype), jnp.zeros((), int)
    return jax.lax.while_loop(goes_on, advance, (state, squares, none, none))[:3]


_steps = jax.jit(_take_steps, static_argnums=0, donate_argnums=2)
# On a CPU, XLA's library fusions are a third slower than its own code for tall, narrow products.
_unfused_steps = jax.jit(
    _take_steps,
    static_argnums=0,
    donate_argnums=2,
    compiler_options={"xla_cpu_experimental_ynn_fusion_type": ""},
)


def _steps_alone(*arguments: Any) -> tuple[tuple, Array, Array]:
    try:
        return _unfused_steps(*arguments)
    except jax.errors.JaxRuntimeError as error:
        if "option" not in str(error):  # another version of XLA may not know it
            raise
        return _steps(*arguments)
