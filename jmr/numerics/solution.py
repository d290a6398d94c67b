"""What every solver returns, and how it reports on the way."""

import enum
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jmr.numerics.compute.tracing import is_traced

Value = TypeVar("Value")

Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, the steps done and the most steps it can take."""


def silent(stage: str, done: int, total: int) -> None:
    """The `Progress` that tells nobody."""


def reported(results: Iterable[Value], progress: Progress, stage: str, total: int) -> list[Value]:
    """All the results, of which each is a step of the stage."""
    collected: list[Value] = []
    progress(stage, 0, total)
    for result in results:
        collected.append(result)
        progress(stage, len(collected), total)
    return collected


class Status(enum.StrEnum):
    """Why an iteration ended. Only `invert` gives `NOT_FINITE`; a fit raises `FitError` instead."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "reached the iteration limit"
    STALLED = "stopped improving short of its goal"
    NOT_FINITE = "met a value that is not finite"

    @property
    def code(self) -> int:
        """What stands for it in compiled code."""
        return list(Status).index(self)

    @staticmethod
    def of(code: Any) -> "Status":
        return list(Status)[int(code)]


@dataclass(frozen=True, kw_only=True)
class Convergence:
    """How an iteration went. `history` holds the monitored quantity, one number per iteration."""

    status: Status
    history: tuple[float, ...]

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def iterations(self) -> int:
        return len(self.history)


@dataclass(frozen=True, kw_only=True)
class Solution(Convergence, Generic[Value]):
    """A solver's answer, with its history."""

    value: Value


class Statuses(eqx.Module):
    """The `Status` of each solve under `jit` or `vmap`. Comparing it with one gives booleans."""

    codes: Int[Array, "*solve"]

    def __eq__(self, other: object) -> Any:
        return self.codes == other.code if isinstance(other, Status) else NotImplemented

    def __ne__(self, other: object) -> Any:
        return self.codes != other.code if isinstance(other, Status) else NotImplemented

    def __repr__(self) -> str:
        if is_traced(self.codes):
            return "traced statuses"
        return str(np.array(list(Status))[np.asarray(self.codes)])


class Inversion(eqx.Module):
    """What `invert` found. It is a pytree, so it can pass through `jit` and `vmap`."""

    value: PyTree
    """It is NaN if the status is `NOT_FINITE`."""
    iterations: Int[Array, "*solve"]
    residual_norm: Float[Array, "*solve"]
    """‖forward(x) − data‖ at the last point that the solver accepted. It has no derivative."""
    codes: Int[Array, "*solve"]

    @property
    def status(self) -> Status | Statuses:
        if is_traced(self.codes) or self.codes.ndim:
            return Statuses(self.codes)
        return Status.of(self.codes)

    @property
    def converged(self) -> Bool[Array, "*solve"]:
        return self.codes == Status.CONVERGED.code

    def __repr__(self) -> str:
        return (
            f"Inversion(value={self.value}, status={self.status}, iterations={self.iterations}, "
            f"residual_norm={self.residual_norm})"
        )
