"""What a command's analysis hands back to be written."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jmr.io import Grid
from jmr.numerics import Convergence
from jmr.plot.report import Section
from jmr.scan import Check


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """The content of a result folder."""

    title: str
    sections: list[Section]
    methods: str
    """What was done, in words that could go into a paper."""
    grid: Grid | None = None
    maps: dict[str, np.ndarray] = field(default_factory=dict)
    defined: dict[str, np.ndarray] = field(default_factory=dict)
    """By a map's name: the voxels in which it has a value, if these are not the map `mask`."""
    region_cells: dict[tuple[int, str], dict[str, Any]] = field(default_factory=dict)
    """By a region's label and a map's name: cells that replace or extend its row of statistics."""
    files: dict[str, str | Callable[[Path], object]] = field(default_factory=dict)
    """By name: the text, or a function that writes the file."""
    summary: dict[str, Any] = field(default_factory=dict)
    """Numbers for the report and for run.json."""
    checks: tuple[Check, ...] = ()
    convergence: Convergence | None = None
    monitored: str = ""
    """What the convergence history holds."""
