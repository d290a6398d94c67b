"""The share of each default fit's time in which a compiled program runs, by JAX's profiler.

A fit is what a command times as one, and is run once before so that nothing is traced or compiled.
NumPy's work does not count, unless a compiled program runs meanwhile.
"""

import contextlib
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
    flags = ("-o", bench.scratch / "result", "--force", "--quiet", "--no-report")
    command, solving, fits_s = list(map(str, (*words, *flags))), Run.solving, []
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0  # following Python's calls would slow them

    @contextlib.contextmanager
    def profiled(run: Run, *scan: Any) -> Iterator[None]:
        folder = bench.scratch / f"profile-{len(fits_s)}"
        with solving(run, *scan), jax.profiler.trace(folder, profiler_options=options):
            start = time.perf_counter()
            yield
            fits_s.append(time.perf_counter() - start)

    for patch in (contextlib.nullcontext(), mock.patch.object(Run, "solving", profiled)):
        with patch:
            if main(command):
                raise RuntimeError(f"jmr {' '.join(command)} failed.")
    compiled_s = sum(map(_compiled_seconds, bench.scratch.rglob("*.xplane.pb")))
    return Measurement(
        f"jmr {name}: the fit's time in compiled code",
        *(100 * compiled_s / sum(fits_s), "%"),
        at_least=_LEAST_PERCENT,
        detail=f"{compiled_s:.2f} of {sum(fits_s):.2f} s",
    )


def _compiled_seconds(profile: Path) -> float:
    planes = jax.profiler.ProfileData.from_file(str(profile)).planes
    events = (event for plane in planes for line in plane.lines for event in line.events)
    spans, is_operation = [], {}  # by name, since an event's details are slow to read
    for event in events:
        if (name := event.name) not in is_operation:
            is_operation[name] = "hlo_op" in dict(event.stats)
        if is_operation[name]:
            spans.append((event.start_ns, event.end_ns))
    return covered_length(spans) / 1e9


COMPARISONS = [myelin, mrf, kspace, odf, pulse, perfusion]
