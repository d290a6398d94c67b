"""A solver is a start and a step, from one `State` to the next."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree, Scalar

from jmr.errors import InputError
from jmr.numerics.compute.devices import gathered
from jmr.numerics.compute.tracing import is_traced
from jmr.numerics.derivatives.implicit import Minimum
from jmr.numerics.objective import Evaluation
from jmr.numerics.operators.trees import inner, norm, real_dtype
from jmr.numerics.solution import Status

_RUNNING = Status.ITERATION_LIMIT.code  # which is what it means once the loop has ended
_GRADIENT_ALLOWANCE = 30  # a gradient has the rounding errors of a whole model


class State(NamedTuple):
    """Where a solver stands. `objective` and `misfit` are those of its last accepted point."""

    point: PyTree
    memory: PyTree
    objective: Scalar
    misfit: Scalar
    steps: Int[Array, ""]
    code: Int[Array, ""]

    @staticmethod
    def first(point: PyTree, memory: PyTree, steps: int = 0) -> "State":
        unknown = jnp.full((), jnp.finfo(dtype := real_dtype(point)).max, dtype)
        return State(point, memory, unknown, unknown, jnp.int32(steps), jnp.int32(_RUNNING))

    @property
    def status(self) -> Status:
        return Status.of(gathered(self.code))

    @property
    def goes_on(self) -> Bool[Array, ""]:
        return self.code == _RUNNING

    def ended_if(self, condition: Any, status: Status) -> "State":
        return self._replace(code=jnp.where(condition, jnp.int32(status.code), self.code))


class Solver(eqx.Module):
    """What all solvers share. One of your own needs only `start` and `step`."""

    max_iterations: int = eqx.field(default=2000, kw_only=True)
    tolerance: Any = eqx.field(default=None, kw_only=True)
    """On a step's length relative to x. By default 10⁻⁶ in float32, and 10⁻¹⁰ in float64."""
    noise_norm: Any = eqx.field(default=None, kw_only=True)
    """If given, the solver stops as soon as ‖forward(x) − data‖ has fallen to this."""

    shrinks: ClassVar[bool] = False
    """Whether it takes proximal steps."""

    def __check_init__(self) -> None:
        for name in ("max_iterations", "tolerance", "noise_norm"):
            value = getattr(self, name)
            if value is not None and not is_traced(value) and not value >= 0:
                raise InputError(f"A solver's {name} must not be negative, but is {value}.")

    @abc.abstractmethod
    def start(self, objective: Any, point: PyTree) -> State: ...

    @abc.abstractmethod
    def step(self, objective: Any, state: State) -> State: ...

    @property
    def seeks_minimum(self) -> bool:
        return self.noise_norm is None

    def minimum(self, state: State) -> Minimum:
        return Minimum(state.point)

    def tolerance_for(self, point: PyTree) -> Any:
        if self.tolerance is not None:
            return self.tolerance
        return 1e-10 if real_dtype(point) == np.float64 else 1e-6

    def has_settled(
        self, point: PyTree, change: PyTree, gradient: PyTree, scale: Scalar, slack: float = 1
    ) -> Bool[Array, ""]:
        """Small steps alone prove little, since small unknowns hide behind large ones."""
        tolerance = slack * self.tolerance_for(point)
        is_level = sensitivity(point, gradient) <= _GRADIENT_ALLOWANCE * tolerance * scale
        return is_level & (norm(change) <= tolerance * norm(point))


def sensitivity(point: PyTree, gradient: PyTree) -> Scalar:
    """The objective's change per relative change of the unknowns. It is the same in any units."""
    return inner(*jax.tree.map(jnp.abs, (point, gradient)))


def rounding(state: State, scale: Scalar) -> Scalar:
    """By how much rounding may change the objective, through the residual and through the sum."""
    size = state.misfit * jnp.sqrt(scale) + jnp.abs(state.objective)
    return _GRADIENT_ALLOWANCE * jnp.finfo(size.dtype).eps * size


def first_length(found: Evaluation) -> Scalar:
    """A first guess for a step along the gradient: to an objective of zero, if it is a parabola."""
    length = 2 * jnp.abs(found.objective) / inner(found.gradient, found.gradient)
    return jnp.where(jnp.isfinite(length) & (length > 0), length, 1)
