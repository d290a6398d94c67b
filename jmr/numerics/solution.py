"""What every solver returns, and how it reports on the way."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

Value = TypeVar("Value")

Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, the steps done and the most steps it can take."""


def silent(stage: str, done: int, total: int) -> None:
    """The `Progress` that tells nobody."""


class Status(enum.StrEnum):
    """Why an iteration ended. One that breaks down raises `FitError` instead."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "reached the iteration limit"
    STALLED = "stopped improving short of its goal"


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
    """A solver's answer."""

    value: Value
