"""The course of every command: check the destination, analyse, and write the result whole."""

import contextlib
import importlib.metadata
import platform
import shlex
import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

import jmr
from jmr.cli.progress import progress_bar
from jmr.cli.report import report_page
from jmr.cli.runtime import mend_cache, on_device
from jmr.commands.declaration import Command, RunOptions, ScanOptions
from jmr.commands.outcome import Outcome
from jmr.commands.regions import region_rows
from jmr.commands.run import Run
from jmr.commands.stored_settings import format_settings
from jmr.errors import FitError, JmrWarning, warn
from jmr.io import write_image
from jmr.io.ahead import sha256
from jmr.io.files import format_tsv, recording_inputs
from jmr.io.storage.results import published_path, result_folder, write_record
from jmr.numerics import Progress
from jmr.numerics.compute.batching import map_threads
from jmr.numerics.compute.compile_time import on_first_compilation
from jmr.scan import verdict

_RECORDED_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "optax", "equinox", "nibabel")
_COMPILING = "Compiling for this size of scan. The next run will be quicker."


def run_command(
    command: Command,
    inputs: list,
    options: RunOptions,
    command_line: list[str],
    started: float | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Write a result folder, and return its run.json. With a `progress`, print nothing."""
    assert options.output is not None
    started, speaks = started or time.perf_counter(), progress is None
    with contextlib.ExitStack() as stack:
        device = stack.enter_context(on_device(options.device))
        folder = stack.enter_context(result_folder(options.output, options.force))
        notes = stack.enter_context(_collected_warnings())
        opened = stack.enter_context(recording_inputs())
        run = Run(
            command,
            options,
            progress or stack.enter_context(progress_bar(options.quiet)),
            folder,
            opened,
            run_command,
        )
        if speaks and not options.quiet:
            stack.enter_context(on_first_compilation(lambda: print(_COMPILING, file=sys.stderr)))
        if isinstance(options, ScanOptions):
            run.progress("Reading the scan", 0, 1)
        outcome = command.load_analysis()(inputs, options, run)
        if run.screened is not None:
            outcome = run.screened.added_to(outcome)
        run.check_inputs_survive()
        for name, values in outcome.maps.items():
            if not np.isfinite(values).all():
                raise FitError(f"The fit left values in the map {name} that are not finite.")
        regions = [] if run.labels is None else region_rows(outcome, run.labels)
        if regions:
            outcome.files["regions.tsv"] = format_tsv(
                {key: [row[key] for row in regions] for key in regions[0]}
            )
        settings = format_settings(command, inputs, options)
        if settings.encode(errors="replace").decode() != settings:
            warn("A path is not in UTF-8, so settings.toml cannot hold it. Give it in a repeat.")
        fit, doubts = outcome.convergence, [c.message for c in outcome.checks if not c.passed]
        notes[:] = doubts + [note for note in notes if note not in doubts]

        run.progress("Writing the result", 0, 1)
        # Compression releases the GIL, so the report is drawn meanwhile.
        writing = stack.enter_context(ThreadPoolExecutor(1)).submit(_write_files, folder, outcome)
        _write_text(folder / "settings.toml", settings)
        record = {
            "command": command.name,
            "command_line": shlex.join(command_line),
            "versions": _versions(),
            "device": device,
            "inputs": {
                str(published_path(path)): {"sha256": sha256(path)}
                for path in opened
                if not path.is_relative_to(folder)
            },
            "verdict": verdict(outcome.checks),
            "checks": [asdict(check) for check in outcome.checks],
            "converged": fit is None or fit.converged,
            "iterations": 0 if fit is None else fit.iterations,
            "warnings": notes,
            "summary": outcome.summary,
        }
        if not options.no_report:
            _write_text(folder / "report.html", report_page(outcome, record, run.mask, regions))
        writing.result()
        seconds = run.seconds | {"total": time.perf_counter() - started}
        record["seconds"] = {name: round(value, 3) for name, value in seconds.items()}
        write_record(folder, record)
    for checkpoint in run.checkpoints:
        checkpoint.remove()
    if speaks:
        for note in notes:
            print(f"jmr: warning: {note}", file=sys.stderr)
        if not options.quiet:
            result = options.output.absolute()
            where = f"See {result}" if options.no_report else f"Open {result / 'report.html'}"
            doubt = " The result is doubtful." * bool(doubts)
            print(f"Done in {seconds['total']:.1f} s.{doubt} {where}")
    return record


@contextlib.contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    notes: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", JmrWarning)
        warnings.filterwarnings("always", "Error .* persistent compilation cache")
        show_as_usual = warnings.showwarning

        def collect(message: Warning | str, category: type[Warning], *details: Any) -> None:
            if mend_cache(str(message)):
                return
            if not issubclass(category, JmrWarning):
                show_as_usual(message, category, *details)
            elif str(message) not in notes:
                notes.append(str(message))

        warnings.showwarning = collect  # pyright: ignore[reportAttributeAccessIssue]
        yield notes


def _write_text(path: Path, text: str) -> None:
    path.write_text(text, encoding="utf-8", errors="replace")


def _write_files(folder: Path, outcome: Outcome) -> None:
    def write_map(name: str) -> None:
        assert outcome.grid is not None
        write_image(folder / f"{name}.nii.gz", outcome.maps[name], outcome.grid)

    list(map_threads(write_map, list(outcome.maps)))
    for name, content in outcome.files.items():
        if isinstance(content, str):
            _write_text(folder / name, content)
        else:
            content(folder / name)


def _versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in _RECORDED_PACKAGES}
    return {"jmr": jmr.__version__, "python": platform.python_version(), **packages}
