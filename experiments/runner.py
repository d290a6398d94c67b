"""Runs experiments into a folder each, skips those that are up to date, and writes the gallery."""

import contextlib
import functools
import hashlib
import json
import sys
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jmr
from experiments.configs import ROOT, Experiment, find_configs, load_experiment, parse_assignments
from experiments.figures import axes_without_units, label_stand_in, write_figure
from experiments.findings import Table
from experiments.gallery import write_gallery
from experiments.repeats import clocks, plain, repeated, seconds_since
from jmr import InputError, JmrWarning
from jmr.cli.runtime import on_device
from jmr.io.storage.results import result_folder, whole_record, write_atomically, write_record


def run_all(
    targets: Sequence[str],
    output: Path,
    *,
    quick: bool,
    seed: int | None,
    assignments: Sequence[str],
    force: bool,
    data: Path | None = None,
    pdf: bool = False,
) -> int:
    """The exit code: 1 if any experiment failed. A failure does not stop the others."""
    assigned = parse_assignments(assignments) | ({} if seed is None else {"seed": seed})
    experiments = [load_experiment(path, quick, assigned, data) for path in find_configs(targets)]
    for name in assigned:
        if not any(name in experiment.calls[0] for experiment in experiments):
            raise InputError(f"No chosen experiment has the parameter '{name}'.")
    failed, not_run = False, {}
    for experiment in experiments:
        name = experiment.name
        if experiment.missing_data:
            not_run[name] = " ".join(experiment.missing_data.values())
            if len(experiments) == 1:
                raise InputError(f"{name} lacks its data. {not_run[name]}")
            print(f"{name}: skipped. {not_run[name]}")
        elif not force and _is_up_to_date(experiment, output / name, pdf):
            print(f"{name}: up to date")
        else:
            try:
                seconds = _run(experiment, output / name, force, pdf)
                _record_seconds(output / "seconds.json", name, seconds)
                print(f"{name}: done in {seconds['seconds']:.0f} s", flush=True)
            except Exception as error:
                if len(experiments) == 1:
                    raise
                failed, not_run[name] = True, f"It failed: {error}"
                print(f"{name}: failed\n{traceback.format_exc()}", file=sys.stderr)
    own = [load_experiment(path, False, {}, data) for path in find_configs(["all"])]
    lacking = {e.name: " ".join(e.missing_data.values()) for e in own if e.missing_data}
    print(f"Open {write_gallery(output, own + experiments, lacking | not_run).absolute()}")
    return int(failed)


def _is_up_to_date(experiment: Experiment, folder: Path, pdf: bool) -> bool:
    record = whole_record(folder) or {}
    lacks_pdf = pdf and any(f"{f}.pdf" not in record["files"] for f in record.get("figures", []))
    return record.get("fingerprint") == _fingerprint(experiment) and not lacks_pdf


def _run(experiment: Experiment, folder: Path, force: bool, pdf: bool) -> dict[str, float]:
    """The seconds that it took."""
    start, fingerprint = clocks(), _fingerprint(experiment)
    progress = folder.with_name(f".{folder.name}.seeds.json")
    if force:
        progress.unlink(missing_ok=True)
    with result_folder(folder, force=True) as staging, on_device(None), warnings.catch_warnings():
        warnings.simplefilter("ignore", JmrWarning)  # experiments probe the limits on purpose
        found = repeated(experiment, progress, fingerprint)
        for name, figure in found.figures.items():
            if experiment.stand_in:
                label_stand_in(figure, experiment.stand_in)
            write_figure(figure, staging, name, pdf)
            if labels := dict.fromkeys(axes_without_units(figure)):
                print(f"{experiment.name}: {name} gives no unit for: {'; '.join(labels)}")
        for name, table in found.by_seed[0].items():
            (staging / f"{name}.tsv").write_text(_tsv(table), encoding="utf-8")
        _write_json(staging / "numbers.json", found.by_seed[0])
        if experiment.seeds > 1:
            numbered = enumerate(found.by_seed, experiment.calls[0]["seed"])
            _write_json(staging / "seeds.json", dict(numbered))
        record = {
            "versions": {"jmr": jmr.__version__},
            "title": experiment.title,
            "about": experiment.about,
            "calls": plain(experiment.calls),
            "seeds": experiment.seeds,
            "figures": list(found.figures),
            "claims": [
                claim.not_run("Only the small variant was run, which shows nothing of the claim.")
                if experiment.quick
                else claim.judged(found.by_seed, experiment.changes)
                for claim in experiment.claims
            ],
            "fingerprint": fingerprint,
        }
        write_record(staging, record)
    progress.unlink(missing_ok=True)
    return {k: round(own + found.earlier_seconds[k], 1) for k, own in seconds_since(start).items()}


def _record_seconds(path: Path, name: str, seconds: dict[str, float]) -> None:
    """Apart from the results, whose bytes only the seed decides."""
    recorded = {}
    with contextlib.suppress(OSError, ValueError):
        recorded = json.loads(path.read_text(encoding="utf-8"))
    _write_json(path, recorded | {name: seconds})


def _write_json(path: Path, value: Any) -> None:
    write_atomically(path, json.dumps(value, indent=2, ensure_ascii=False) + "\n")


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
