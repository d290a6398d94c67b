"""Runs experiments into a folder each, skips those that are up to date, and writes the gallery."""

import functools
import hashlib
import json
import math
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import jmr
from experiments.configs import ROOT, Experiment, find_configs, load_experiment, parse_assignments
from experiments.findings import Findings, Table
from experiments.gallery import write_gallery
from jmr import InputError, JmrWarning
from jmr.cli.runtime import on_device
from jmr.io.storage.results import result_folder, whole_record, write_record
from jmr.plot.report import png


def run_all(
    targets: Sequence[str],
    output: Path,
    *,
    quick: bool,
    seed: int | None,
    assignments: Sequence[str],
    force: bool,
    data: Path | None = None,
) -> int:
    """The exit code: 1 if any experiment failed. A failure does not stop the others."""
    assigned = parse_assignments(assignments) | ({} if seed is None else {"seed": seed})
    experiments = [load_experiment(path, quick, assigned, data) for path in find_configs(targets)]
    for name in assigned:
        if not any(name in experiment.calls[0] for experiment in experiments):
            raise InputError(f"No chosen experiment has the parameter '{name}'.")
    failed, not_run = False, {}
    for experiment in experiments:
        name, start = experiment.name, time.perf_counter()
        stored = (whole_record(output / name) or {}).get("fingerprint")
        if experiment.missing_data:
            not_run[name] = " ".join(experiment.missing_data.values())
            if len(experiments) == 1:
                raise InputError(f"{name} lacks its data. {not_run[name]}")
            print(f"{name}: skipped. {not_run[name]}")
        elif not force and stored == _fingerprint(experiment):
            print(f"{name}: up to date")
        else:
            try:
                _run(experiment, output / name)
                print(f"{name}: done in {time.perf_counter() - start:.0f} s", flush=True)
            except Exception as error:
                if len(experiments) == 1:
                    raise
                failed, not_run[name] = True, f"It failed: {error}"
                print(f"{name}: failed\n{traceback.format_exc()}", file=sys.stderr)
    own = [load_experiment(path, False, {}, data) for path in find_configs(["all"])]
    lacking = {e.name: " ".join(e.missing_data.values()) for e in own if e.missing_data}
    print(f"Open {write_gallery(output, own + experiments, lacking | not_run).absolute()}")
    return int(failed)


def _run(experiment: Experiment, folder: Path) -> None:
    with result_folder(folder, force=True) as staging, on_device(None), warnings.catch_warnings():
        warnings.simplefilter("ignore", JmrWarning)  # experiments probe the limits on purpose
        findings = _merged(experiment)
        tables = _plain(findings.tables)
        for name, figure in findings.figures.items():
            (staging / f"{name}.png").write_bytes(png(figure))
        for name, table in tables.items():
            (staging / f"{name}.tsv").write_text(_tsv(table), encoding="utf-8")
        numbers = json.dumps(tables, indent=2, ensure_ascii=False) + "\n"
        (staging / "numbers.json").write_text(numbers, encoding="utf-8")
        record = {
            "versions": {"jmr": jmr.__version__},
            "title": experiment.title,
            "about": experiment.about,
            "calls": _plain(experiment.calls),
            "figures": list(findings.figures),
            "claims": [
                claim.not_run("Only the small variant was run, which shows nothing of the claim.")
                if experiment.quick
                else claim.judged(tables, experiment.changes)
                for claim in experiment.claims
            ],
            "fingerprint": _fingerprint(experiment),
        }
        write_record(staging, record)


def _merged(experiment: Experiment) -> Findings:
    """A sweep's tables are stacked, with a column for each swept parameter."""
    merged = Findings()
    for call in experiment.calls:
        findings, point = experiment.recipe(**call), {name: call[name] for name in experiment.swept}
        suffix = "".join(f"_{name}-{value}" for name, value in point.items())
        merged.figures.update({name + suffix: figure for name, figure in findings.figures.items()})
        for name, table in findings.tables.items():
            merged.tables.setdefault(name, []).extend(point | row for row in table)
    return merged


def _plain(value: Any) -> Any:
    """As JSON holds it, with floats cut to the digits that mean something."""
    if isinstance(value, np.generic | np.ndarray):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.5g}") if math.isfinite(value) else None
    return str(value) if isinstance(value, Path) else value


def _tsv(table: Table) -> str:
    columns = list(dict.fromkeys(key for row in table for key in row))
    rows = (["n/a" if row.get(key) is None else str(row[key]) for key in columns] for row in table)
    return "".join("\t".join(cells) + "\n" for cells in (columns, *rows))


def _fingerprint(experiment: Experiment) -> str:
    """Changes with the config, the data given and the code."""
    paths = [value for value in experiment.calls[0].values() if isinstance(value, Path)]
    changed = [path.stat().st_mtime_ns for path in paths if path.exists()]
    config = replace(experiment, recipe=None), experiment.recipe.__name__
    return hashlib.sha256(repr((config, changed, _code_digest())).encode()).hexdigest()


@functools.cache
def _code_digest() -> str:
    sources = sorted([*Path(jmr.__file__).parent.rglob("*.py"), *ROOT.rglob("*.py")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
