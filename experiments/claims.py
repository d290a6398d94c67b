"""What a paper claims, as a bound on a column of an experiment's table."""

import math
from dataclasses import dataclass, field
from typing import Any

from experiments.findings import Table

REPRODUCED, DIFFERENT, NOT_RUN = "reproduced", "different", "not run"


@dataclass(frozen=True, kw_only=True)
class Claim:
    """It holds if `column` lies within the bounds in every chosen row of `table`."""

    paper: str
    """What the paper says."""
    table: str
    column: str
    where: dict[str, Any] = field(default_factory=dict)
    """For some columns, the value that a chosen row has, or a list of such values."""
    at_least: float | None = None
    at_most: float | None = None
    why_different: str = ""
    """The cause, if the claim is known not to hold here."""

    def __post_init__(self) -> None:
        texts = (self.paper, self.table, self.column, self.why_different)
        if not all(isinstance(text, str) for text in texts) or not isinstance(self.where, dict):
            raise TypeError("'where' must be a table, and all else but the bounds text")
        bounds = [bound for bound in (self.at_least, self.at_most) if bound is not None]
        if not bounds or not all(type(bound) in (int, float) for bound in bounds):
            raise TypeError("it needs a number for 'at_least' or 'at_most'")

    @property
    def criterion(self) -> str:
        bounds = {"at least": self.at_least, "at most": self.at_most}
        limits = " and ".join(f"{w} {bound:g}" for w, bound in bounds.items() if bound is not None)
        rows = "; ".join(
            f"{column} = {' or '.join(map(str, _listed(values)))}"
            for column, values in self.where.items()
        )
        return f"“{self.column}” is {limits} in {f'the rows with {rows}' if rows else 'all rows'}."

    def values_in(self, tables: dict[str, Table]) -> list[float]:
        """A missing value is NaN, which meets no bound."""
        rows = tables.get(self.table, [])
        for column in (self.column, *self.where):
            if not any(column in row for row in rows):
                raise LookupError(f"There is no column '{column}' in a table '{self.table}'.")
        values = [
            math.nan if row.get(self.column) is None else row[self.column]
            for row in rows
            if all(row.get(column) in _listed(values) for column, values in self.where.items())
        ]
        if not all(isinstance(value, int | float) for value in values):
            raise LookupError(f"The column '{self.column}' does not hold single numbers.")
        return values

    def judged(self, tables: dict[str, Table], changes: str = "") -> dict[str, str]:
        """A row of the gallery. `changes` names the parameters that are not the config's."""
        try:
            values = self.values_in(tables)
        except LookupError as error:
            return self.not_run(str(error))
        if not values:
            return self.not_run("The table has none of the rows that the criterion names.")
        lowest = -math.inf if self.at_least is None else self.at_least
        highest = math.inf if self.at_most is None else self.at_most
        holds = all(lowest <= value <= highest for value in values)
        if changes:
            reason = f"It was run with {changes}."
        else:
            reason = "" if holds else " ".join(self.why_different.split()) or "No cause is known."
        return self._row(REPRODUCED if holds else DIFFERENT, _span(values), reason)

    def not_run(self, reason: str) -> dict[str, str]:
        return self._row(NOT_RUN, "", reason)

    def _row(self, outcome: str, measured: str, reason: str) -> dict[str, str]:
        return {
            "the paper's claim": " ".join(self.paper.split()),
            "criterion": self.criterion,
            "measured": measured,
            "outcome": outcome,
            "reason": reason,
        }


def _listed(values: Any) -> list[Any]:
    return values if isinstance(values, list) else [values]


def _span(values: list[float]) -> str:
    known = sorted(value for value in values if not math.isnan(value))
    ends = dict.fromkeys(f"{value:.3g}" for value in known[:1] + known[-1:])
    missing = [f"{len(values) - len(known)} with no value"] * (len(known) < len(values))
    return "; ".join([" to ".join(ends)] * bool(known) + missing)
