"""The two loops around every solver: all steps at once, or in stretches with pauses between."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jmr.errors import FitError
from jmr.numerics.compute.devices import gathered
from jmr.numerics.compute.tracing import compiled
from jmr.numerics.solution import Solution, Status
from jmr.numerics.solvers.base import Solver, State

STEPS_PER_STRETCH = 10


def run(solver: Solver, objective: Any, start: PyTree) -> State:
    """All steps in one loop."""
    return jax.lax.while_loop(
        lambda state: state.goes_on & (state.steps < solver.max_iterations),
        lambda state: _checked_step(solver, objective, state),
        solver.start(objective, start),
    )


class Stretch:
    """Up to `count` compiled steps, with the objective and the misfit after each."""

    def __init__(self, program: Callable[..., tuple], state: State, count: int) -> None:
        self._program, self._first = program, state
        self.state, record = program(state, min(count, STEPS_PER_STRETCH))
        self._done = _steps_of(state)
        objectives, misfits = gathered(record)[1 : 1 + _steps_of(self.state) - self._done].T
        self.objectives: list[float] = objectives.tolist()
        self.misfits: list[float] = misfits.tolist()
        self._latest = (0, state)

    def __len__(self) -> int:
        return len(self.misfits)

    def state_after(self, count: int) -> State:
        """The states on the way are not kept, so this takes the steps again."""
        if count == len(self):
            return self.state
        known, state = self._latest if self._latest[0] <= count else (0, self._first)
        self._latest = (count, self._program(state, count - known)[0])
        return self._latest[1]


def stretch_program(solver: Solver, objective: Any) -> Callable[..., tuple]:
    return compiled(take_steps, (_without_limit(solver), objective))


def stretches(solver: Solver, objective: Any, start: PyTree) -> Iterator[Stretch]:
    """The same steps as in `run`."""
    program = stretch_program(solver, objective)
    state = compiled(_start, (_without_limit(solver), objective))(start)
    while state.status is Status.ITERATION_LIMIT and _steps_of(state) < solver.max_iterations:
        stretch = Stretch(program, state, solver.max_iterations - _steps_of(state))
        state = stretch.state
        yield stretch


def follow(
    solver: Solver, objective: Any, start: PyTree, on_step: Callable[[int], None]
) -> Solution[PyTree]:
    """Run in `stretches`, with the misfits as the history. A breakdown raises `FitError`."""
    point, status, history = start, Status.ITERATION_LIMIT, []
    for stretch in stretches(solver, objective, start):
        point, status = stretch.state.point, stretch.state.status
        if status is Status.NOT_FINITE:
            step = max(len(history) + len(stretch), 1)
            raise FitError(f"At step {step}, the fit diverged or its model could not be evaluated.")
        for misfit in stretch.misfits:
            history.append(misfit)
            on_step(len(history))
    return Solution(value=point, status=status, history=tuple(history))


def take_steps(
    given: tuple[Solver, Any], state: State, count: Any
) -> tuple[State, Float[Array, "step 2"]]:
    """The record's row k holds the objective and the misfit after k steps."""
    done = jnp.maximum(state.steps, 0)

    def goes_on(carry: tuple[State, Array]) -> Array:
        return carry[0].goes_on & (carry[0].steps < done + count)

    def step(carry: tuple[State, Array]) -> tuple[State, Array]:
        state = _checked_step(*given, carry[0])
        return state, carry[1].at[state.steps - done].set([state.objective, state.misfit])

    record = jnp.zeros((STEPS_PER_STRETCH + 1, 2), state.objective.dtype)
    return jax.lax.while_loop(goes_on, step, (state, record))


def _checked_step(solver: Solver, objective: Any, state: State) -> State:
    """One step, and the reasons to end that hold for every solver."""
    state = solver.step(objective, state)
    if solver.noise_norm is not None:
        state = state.ended_if(state.misfit <= solver.noise_norm, Status.CONVERGED)
    return state.ended_if(~jnp.isfinite(state.objective), Status.NOT_FINITE)


def _start(given: tuple[Solver, Any], point: PyTree) -> State:
    solver, objective = given
    return solver.start(objective, point)


def _steps_of(state: State) -> int:
    return max(int(gathered(state.steps)), 0)


def _without_limit(solver: Solver) -> Solver:
    """The host holds the limit, so that one program serves every limit."""
    return eqx.tree_at(lambda own: own.max_iterations, solver, 0)
