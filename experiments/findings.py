"""What a recipe returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.figure import Figure

Table = list[dict[str, Any]]
"""Rows that share their keys. A column named `paper …` holds the paper's figure."""


@dataclass(frozen=True)
class Findings:
    """Figures and tables by file name. Times aside, the parameters and the seed decide them."""

    figures: dict[str, Figure] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)


def with_ratio(rows: Table, name: str, column: str, references: Table) -> Table:
    """The rows with the new column `name`: their `column` over its least value in `references`."""
    least = min((row[column] for row in references), default=None)
    return [row | {name: row[column] / least if least else None} for row in rows]


def relative_error(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def root_mean_square(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
