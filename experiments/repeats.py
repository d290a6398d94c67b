"""Calls a recipe for each seed and each point of its sweep, and keeps what an interruption left."""

import contextlib
import json
import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.configs import Experiment
from experiments.criteria import Tables
from experiments.findings import Findings
from jmr.io.storage.results import write_atomically


@dataclass(frozen=True)
class Repeats:
    figures: dict[str, Figure]
    """Of the first seed."""
    by_seed: list[Tables]
    earlier_seconds: dict[str, float]
    """What an interrupted run spent on the seeds that were taken over from it."""


def clocks() -> dict[str, float]:
    return {"seconds": time.perf_counter(), "CPU seconds": time.process_time()}


def seconds_since(start: dict[str, float]) -> dict[str, float]:
    return {name: now - start[name] for name, now in clocks().items()}


def repeated(experiment: Experiment, progress: Path, fingerprint: str) -> Repeats:
    """The file `progress` holds the finished seeds. The first comes last, as it has the figures."""
    finished: list[dict[str, Any]] = []
    with contextlib.suppress(OSError, ValueError, KeyError):
        finished = json.loads(progress.read_text(encoding="utf-8"))[fingerprint]
    earlier = {name: math.fsum(seed[name] for seed in finished) for name in clocks()}
    for repeat in range(1 + len(finished), experiment.seeds):
        start, tables = clocks(), plain(_merged(experiment, repeat).tables)
        finished.append({"tables": tables, **seconds_since(start)})
        write_atomically(progress, json.dumps({fingerprint: finished}))
    first = _merged(experiment, 0)
    return Repeats(first.figures, [plain(first.tables), *(s["tables"] for s in finished)], earlier)


def _merged(experiment: Experiment, repeat: int) -> Findings:
    """A sweep's tables are stacked, with a column for each swept parameter."""
    merged = Findings()
    for call in experiment.calls_of(repeat):
        findings, point = experiment.recipe(**call), {name: call[name] for name in experiment.swept}
        suffix = "".join(f"_{name}-{value}" for name, value in point.items())
        merged.figures.update({name + suffix: figure for name, figure in findings.figures.items()})
        for name, table in findings.tables.items():
            merged.tables.setdefault(name, []).extend(point | row for row in table)
    return merged


def plain(value: Any) -> Any:
    """As JSON holds it, with floats cut to the digits that mean something."""
    if isinstance(value, np.generic | np.ndarray):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.5g}") if math.isfinite(value) else None
    return str(value) if isinstance(value, Path) else value
