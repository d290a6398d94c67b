"""A bound on a column of an experiment's table, judged by the median over the seeds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from experiments.findings import Table

Tables = dict[str, Table]

_LEAST_CHANCE_OF_A_FLIP = 0.05  # of five seeds, one beyond the bound gives 0.058


@dataclass(frozen=True)
class Measurement:
    holds: bool
    could_flip: bool
    """Whether as many other seeds could well give the other verdict."""
    medians: str
    spread: str


@dataclass(frozen=True, kw_only=True)
class Criterion:
    """It holds if `column` lies within the bounds in every chosen row of `table`."""

    table: str
    column: str
    where: dict[str, Any] = field(default_factory=dict)
    """For some columns, the value that a chosen row has, or a list of such values."""
    at_least: float | None = None
    at_most: float | None = None

    def __post_init__(self) -> None:
        if {type(self.table), type(self.column)} != {str} or not isinstance(self.where, dict):
            raise TypeError("'where' must be a table, and 'table' and 'column' text")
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

    def values_in(self, tables: Tables) -> list[float]:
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

    def measured(self, by_seed: Sequence[Tables]) -> Measurement:
        """Rows are matched between the seeds by their order."""
        chosen = [self.values_in(tables) for tables in by_seed]
        if len({len(values) for values in chosen}) > 1:
            raise LookupError("The seeds give different numbers of the rows that it names.")
        if not chosen[0]:
            raise LookupError("The table has none of the rows that the criterion names.")
        values, seeds = np.array(chosen, float), len(chosen)
        failing = -math.inf if self.at_most is None else math.inf
        medians = np.median(np.where(np.isnan(values), failing, values), axis=0)
        holds = self._within(medians)
        dissent = np.mean(self._within(values) != holds, axis=0)
        unsure = stats.binom.sf((seeds - 1) // 2, seeds, dissent) > _LEAST_CHANCE_OF_A_FLIP
        return Measurement(
            holds=bool(holds.all()),
            could_flip=bool(unsure.any() if holds.all() else unsure[~holds].all()),
            medians=_span(medians),
            spread=f"{_span(values)} over {seeds} seeds" if seeds > 1 else "",
        )

    def _within(self, values: np.ndarray) -> np.ndarray:
        lowest = -math.inf if self.at_least is None else self.at_least
        highest = math.inf if self.at_most is None else self.at_most
        return (lowest <= values) & (values <= highest)


def _listed(values: Any) -> list[Any]:
    return values if isinstance(values, list) else [values]


def _span(values: np.ndarray) -> str:
    known = sorted(values[np.isfinite(values)])
    ends = dict.fromkeys(f"{value:.3g}" for value in known[:1] + known[-1:])
    missing = [f"{values.size - len(known)} with no value"] * (len(known) < values.size)
    return "; ".join([" to ".join(ends)] * bool(known) + missing)
