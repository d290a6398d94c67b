"""The course of every command: check the destination, analyse, and write the result whole."""

import contextlib
import hashlib
import importlib.metadata
import platform
import shlex
import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import jmr
from jmr.cli.command import Command, Outcome, RunOptions
from jmr.cli.configuration import format_settings
from jmr.cli.progress import progress_bar
from jmr.cli.runtime import cache_root, compile_seconds_since, mend_cache, on_device
from jmr.errors import FitError, InputError, JmrWarning, warn
from jmr.io import Image, read_mask, write_image
from jmr.io.checkpoints import CheckpointFile
from jmr.io.files import recording_inputs, sha256
from jmr.io.limits import require_memory
from jmr.io.results import check_destination, published_path, result_folder, write_record
from jmr.numerics import Progress
from jmr.numerics.batching import map_threads
from jmr.numerics.foreground import foreground
from jmr.plot import convergence_figure
from jmr.plot.report import Section, render_report

_RECORDED_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "optax", "equinox", "nibabel")


@dataclass
class Run:
    """What a command's `analyse` may use."""

    command: Command
    options: RunOptions
    progress: Progress
    folder: Path
    """The unfinished result folder."""
    opened: list[Path]
    checkpoints: list[CheckpointFile] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=lambda: {"compile": 0.0, "solve": 0.0})

    def mask(self, path: Path | None, image: Image, volumes: Any = slice(None)) -> np.ndarray:
        """The given mask, or else the voxels that stand out in the mean of some `volumes`."""
        if path is not None:
            return read_mask(path, image.grid)
        sizes = np.nan_to_num(np.abs(image.data[..., volumes]), copy=False, posinf=0)
        mask = foreground(sizes.mean(axis=-1, dtype=np.float64))
        if not mask.any():
            raise InputError(f"{image.path} holds no signal. Check the scan.")
        return mask

    def reserve(
        self, image: Image, mask: np.ndarray | None, *, bytes_per_value: int, bytes_per_voxel: int
    ) -> None:
        """Refuse now, rather than be killed later, if the fit's arrays will not fit in memory."""
        voxels = image.data[..., 0].size if mask is None else np.count_nonzero(mask)
        needed = voxels * (bytes_per_voxel + bytes_per_value * image.data.shape[3])
        require_memory(needed, f"Fitting {voxels:,} voxels", "Crop the scan or tighten the mask")

    @contextlib.contextmanager
    def solving(self, scan: Path | str | None = None) -> Iterator[None]:
        """Time a fit, and name the scan in its complaints: the methods know no files."""
        self.check_inputs_survive()
        start = time.time()
        try:
            yield
        except InputError as error:
            raise InputError(f"{scan}: {error}" if scan else str(error)) from error
        compiling = compile_seconds_since(start)
        self.seconds["compile"] += compiling
        self.seconds["solve"] += time.time() - start - compiling

    def checkpoint(self) -> CheckpointFile:
        """Where a fit of these inputs with these settings saves its state, until it is written."""
        settings = format_settings(self.command, [], self.options)
        identity = repr((jmr.__version__, settings, [sha256(path) for path in self.opened]))
        name = hashlib.sha256(identity.encode(errors="replace")).hexdigest()[:32]
        self.checkpoints.append(CheckpointFile(cache_root() / "checkpoints" / f"{name}.npz"))
        return self.checkpoints[-1]

    def resumed(self, checkpoint: CheckpointFile) -> dict[str, np.ndarray] | None:
        if (state := checkpoint.load()) is not None:
            warn(
                "The fit carried on from an interrupted run, so it may differ slightly from a "
                "whole one."
            )
        return state

    def check_inputs_survive(self) -> None:
        assert self.options.output is not None
        check_destination(self.options.output, self.options.force, self.opened)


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
        )
        outcome = command.analyse(inputs, options, run)
        run.check_inputs_survive()
        for name, values in outcome.maps.items():
            if not np.isfinite(values).all():
                raise FitError(f"The fit left values in the map {name} that are not finite.")
        fit = outcome.convergence
        if fit is not None and not fit.converged:
            warn(f"The fit did not converge: it {fit.status} after {fit.iterations} iterations.")

        run.progress("Writing the result", 0, 1)
        # Compression releases the GIL, so the report is drawn meanwhile.
        writing = stack.enter_context(ThreadPoolExecutor(1)).submit(_write_files, folder, outcome)
        _write_text(folder / "settings.toml", format_settings(command, inputs, options))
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
            "converged": fit is None or fit.converged,
            "iterations": 0 if fit is None else fit.iterations,
            "warnings": notes,
            "summary": outcome.summary,
        }
        _write_text(folder / "report.html", _report(outcome, record))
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
            page = (options.output / "report.html").absolute()
            print(f"Done in {seconds['total']:.1f} s. Open {page}")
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


def _report(outcome: Outcome, record: dict[str, Any]) -> str:
    summary = [Section("Summary", facts=outcome.summary)] if outcome.summary else []
    sections = summary + outcome.sections
    if (fit := outcome.convergence) is not None and fit.history:
        text = f"The fit {fit.status} after {fit.iterations} iterations."
        sections.append(
            Section("Convergence", text, convergence_figure(fit.history, outcome.monitored))
        )
    provenance = {
        "command": record["command_line"],
        "device": record["device"],
        "versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
    }
    sections += [Section("Methods", outcome.methods), Section("Provenance", facts=provenance)]
    subtitle = next(iter(record["inputs"]), "")
    return render_report(outcome.title, sections, subtitle=subtitle, warnings=record["warnings"])
