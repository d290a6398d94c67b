"""The share of each default fit's time in which a compiled program runs, by JAX's profiler.

A fit is what a command times as one, and is run once before so that nothing is traced or compiled.
NumPy's work does not count, unless a compiled program runs meanwhile.
"""

import contextlib
import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax

from experiments.benchmarks import usual_scans
from experiments.benchmarks.harness import Bench, Measurement
from experiments.benchmarks.kspace import spiral_phantom, write_spirals
from experiments.benchmarks.usual_scans import Words
from jmr.cli import main
from jmr.commands.run import Run
from jmr.numerics.compute.compile_time import covered_length

_LEAST_PERCENT = 85
# NumPy is quicker in a process that is set up as the command's own is.
_IN_A_NEW_PROCESS = """
import sys
from jmr.cli.process import set_up_process
set_up_process()
sys.path.insert(0, sys.argv[1])
from experiments.benchmarks.compiled import record_fits
record_fits(*sys.argv[2:])
"""


def myelin(bench: Bench) -> Iterator[Measurement]:
    yield _share(
        bench, "myelin", usual_scans.stacked_echoes(bench, 2000 if bench.quick else 500_000)
    )


def mrf(bench: Bench) -> Iterator[Measurement]:
    yield _share(bench, "mrf", usual_scans.fingerprints(bench))


def kspace(bench: Bench) -> Iterator[Measurement]:
    yield _share(bench, "mrf from k-space", write_spirals(bench, spiral_phantom(bench)))


def odf(bench: Bench) -> Iterator[Measurement]:
    yield _share(bench, "odf", usual_scans.diffusion_brains(bench))


def pulse(bench: Bench) -> Iterator[Measurement]:
    yield _share(bench, "pulse", ("pulse", bench.data("pulse/epi_forrest_156/bold.nii.gz")))


def perfusion(bench: Bench) -> Iterator[Measurement]:
    yield _share(bench, "perfusion", usual_scans.stroke_series(bench))


def _share(bench: Bench, name: str, words: Words) -> Measurement:
    root = Path(__file__).parents[2]
    bench.process(sys.executable, "-c", _IN_A_NEW_PROCESS, root, bench.scratch, *words)
    plain_s, profiled_s = json.loads((bench.scratch / "seconds.json").read_text())
    outside_s = profiled_s - sum(map(_compiled_seconds, bench.scratch.rglob("*.xplane.pb")))
    # The profiler slows a program of many small operations, which must not raise its share.
    fit_s = min(plain_s, profiled_s)
    return Measurement(
        f"jmr {name}: the fit's time in compiled code",
        *(100 * (1 - outside_s / fit_s), "%"),
        at_least=_LEAST_PERCENT,
        detail=f"all but {outside_s:.2f} of {fit_s:.2f} s",
    )


def record_fits(folder: str, *words: str) -> None:
    """Write the seconds of a plain and of a profiled fit into the folder, and the profile too."""
    command = [*words, "-o", f"{folder}/result", "--force", "--quiet", "--no-report"]
    _fit_seconds(command)  # traces and compiles
    seconds = _fit_seconds(command), _fit_seconds(command, Path(folder, "profiles"))
    Path(folder, "seconds.json").write_text(json.dumps(seconds))


def _fit_seconds(command: list[str], profiles: Path | None = None) -> float:
    """Run a command, and profile its fits if they are given a folder."""
    solving, fits_s = Run.solving, []
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0  # following Python's calls would slow them

    @contextlib.contextmanager
    def timed(run: Run, *scan: Any) -> Iterator[None]:
        profiler = contextlib.nullcontext()
        if profiles is not None:
            profiler = jax.profiler.trace(profiles / str(len(fits_s)), profiler_options=options)
        with solving(run, *scan), profiler:
            start = time.perf_counter()
            yield
            fits_s.append(time.perf_counter() - start)

    with mock.patch.object(Run, "solving", timed):
        if main(command):
            raise RuntimeError(f"jmr {' '.join(command)} failed.")
    return sum(fits_s)


def _compiled_seconds(profile: Path) -> float:
    """An operation's event ends once other threads take it over, so XLA's wait for them counts too.

    Only those two kinds of event name a run of a program.
    """
    planes = jax.profiler.ProfileData.from_file(str(profile)).planes
    events = (event for plane in planes for line in plane.lines for event in line.events)
    spans, is_in_program = [], {}  # by name, since an event's details are slow to read
    for event in events:
        if (name := event.name) not in is_in_program:
            is_in_program[name] = "run_id" in dict(event.stats)
        if is_in_program[name]:
            spans.append((event.start_ns, event.end_ns))
    return covered_length(spans) / 1e9


COMPARISONS = [myelin, mrf, kspace, odf, pulse, perfusion]
