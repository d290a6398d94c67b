"""What a command's analysis hands back to be written."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jmr.io import Grid
from jmr.numerics import Convergence
from jmr.plot.report import Section


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """The content of a result folder."""

    title: str
    sections: list[Section]
    methods: str
    """What was done, in words that could go into a paper."""
    grid: Grid | None = None
    maps: dict[str, np.ndarray] = field(default_factory=dict)
    files: dict[str, str | Callable[[Path], object]] = field(default_factory=dict)
    """By name: the text, or a function that writes the file."""
    summary: dict[str, Any] = field(default_factory=dict)
    """Numbers for the report and for run.json."""
    convergence: Convergence | None = None
    monitored: str = ""
    """What the convergence history holds."""
