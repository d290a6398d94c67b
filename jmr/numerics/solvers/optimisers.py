"""Any optax optimiser, as a solver."""

from typing import Any

import jax
import optax
from jaxtyping import PyTree

from jmr.numerics.operators.trees import add_scaled
from jmr.numerics.solution import Status
from jmr.numerics.solvers.base import Solver, State


class Optax(Solver):
    """Steps of an optax optimiser, for a smooth objective. Its learning rate is yours to choose.

    `invert` also takes a bare optimiser. Wrap it in this to set a limit or a tolerance.
    """

    optimiser: Any

    def start(self, objective: Any, point: PyTree) -> State:
        return State.first(point, self.optimiser.init(point))

    def step(self, objective: Any, state: State) -> State:
        found, extras = objective.evaluate(state.point), {}
        if isinstance(self.optimiser, optax.GradientTransformationExtraArgs):
            extras = {"value": found.objective, "grad": found.gradient, "value_fn": objective.value}
        with jax.default_matmul_precision("highest"):
            change, memory = self.optimiser.update(
                found.gradient, state.memory, state.point, **extras
            )
        point = add_scaled(state.point, 1, change)
        scale = objective.scale(found.objective)
        state = State(point, memory, found.objective, found.misfit, state.steps + 1, state.code)
        return state.ended_if(
            self.has_settled(point, change, found.gradient, scale), Status.CONVERGED
        )
