"""Timing, peak memory and the table. A comparison takes a `Bench` and yields `Measurement`s."""

import importlib
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import jax
from rich.console import Console
from rich.table import Table

from jmr import InputError
from jmr.cli.runtime import on_device
from jmr.numerics.compute.batching import core_count

SUBJECTS = (
    "myelin",
    "relax",
    "kspace",
    "odf",
    "odf_brain",
    "odf_changes",
    "pulse",
    "heartbeat",
    "gating",
    "pulsatility",
    "cleaning",
    "perfusion",
    "bolus",
    "stroke",
    "cohort",
    "verdicts",
    "sound_scans",
    "commands",
    "growth",
    "compiled",
    "kernels",
    "devices",
)

# A child inherits its parent's peak memory, so a small process must stand in between.
_MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=sys.stderr, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class UnavailableError(Exception):
    """A comparison lacks its peer or its data."""


@dataclass(frozen=True)
class Measurement:
    what: str
    value: float
    unit: str = "×"
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def verdict(self) -> str:
        bounds = {}
        if self.at_least is not None:
            bounds[f"≥ {self.at_least:g}"] = self.value >= self.at_least
        if self.at_most is not None:
            bounds[f"≤ {self.at_most:g}"] = self.value <= self.at_most
        outcome = "met" if all(bounds.values()) else "MISSED"
        return f"{', '.join(bounds)}: {outcome}" if bounds else ""


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_gb: float


@dataclass(frozen=True)
class Bench:
    """What a comparison works with. `scratch` is its own empty folder."""

    scratch: Path
    quick: bool
    scans: Path | None = None
    device: str | None = None
    """The kind that is compared with the CPU."""

    def data(self, name: str) -> Path:
        """A path in the folder of real scans."""
        if self.scans is None or not (self.scans / name).exists():
            raise UnavailableError(f"needs {name} in the folder --data")
        return self.scans / name

    def seconds(self, work: Callable[[], object], repeats: int = 3) -> float:
        """The shortest of some calls. The first of several pays for any compilation."""
        times = []
        for _ in range(repeats):
            start = time.perf_counter()
            jax.block_until_ready(work())
            times.append(time.perf_counter() - start)
        return min(times)

    def in_turn(self, runs: Sequence[Callable[[], Cost]], rounds: int) -> list[Cost]:
        """The quickest of each run. They alternate, so that a busy spell slows them alike."""
        costs = [[run() for run in runs] for _ in range(1 if self.quick else rounds)]
        return [min(own, key=lambda cost: cost.seconds) for own in zip(*costs, strict=True)]

    def process(self, *words: object) -> Cost:
        """Run a program to its end."""
        command = list(map(str, words))
        if shutil.which(command[0]) is None:
            raise UnavailableError(f"needs the program {command[0]}")
        done = subprocess.run(
            [sys.executable, "-c", _MEASURE, *command], capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
        seconds, peak = map(float, done.stdout.split())
        return Cost(seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9)

    def jmr(self, *words: object) -> Cost:
        """Run a whole jmr command, with its result in `scratch`/result."""
        output = ("-o", self.scratch / "result", "--force", "--quiet")
        return self.process(sys.executable, "-m", "jmr", *words, *output)


def run_benchmarks(
    names: Sequence[str],
    output: Path | None,
    quick: bool,
    data: Path | None = None,
    device: str | None = None,
) -> int:
    comparisons = {
        f"{subject}.{comparison.__name__}": comparison
        for subject in SUBJECTS
        if (Path(__file__).parent / f"{subject}.py").exists()
        for comparison in importlib.import_module(f"experiments.benchmarks.{subject}").COMPARISONS
    }
    if unknown := set(names) - {*SUBJECTS, *comparisons}:
        raise InputError(f"There is no benchmark '{min(unknown)}'. Try {', '.join(comparisons)}.")
    table = Table("comparison", "measured", "target", "detail", title=f"{core_count()} cores")
    rows = []
    for name, comparison in comparisons.items():
        if names and not {name, name.partition(".")[0]} & set(names):
            continue
        print(f"Running {name}", file=sys.stderr)
        with tempfile.TemporaryDirectory() as scratch, on_device("cpu"):
            try:
                for row in comparison(Bench(Path(scratch), quick, data, device)):
                    verdict = "" if quick else row.verdict
                    table.add_row(row.what, f"{row.value:.3g} {row.unit}", verdict, row.detail)
                    rows.append({"comparison": name, **asdict(row), "value": float(row.value)})
            except UnavailableError as reason:
                table.add_row(name, "skipped", "", str(reason))
    Console(markup=False, width=None if sys.stdout.isatty() else 160).print(table)
    if output is not None:
        output.write_text(json.dumps(rows, indent=2) + "\n")
    return 0
