"""A cohort from start to end: its jobs, its tree and its summary."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jmr
from jmr.cohort.jobs import Job, connect, run_jobs
from jmr.cohort.options import CohortOptions
from jmr.cohort.scans import Scan, find_related, find_scans
from jmr.commands.declaration import Command, RunOptions
from jmr.commands.stored_settings import format_settings
from jmr.errors import InputError
from jmr.io.files import format_tsv, require_file
from jmr.io.storage.results import whole_record, write_atomically
from jmr.plot.report import Section, render_report

_DESCRIPTION = "dataset_description.json"


@dataclass(frozen=True)
class Tally:
    """How many scans were chosen, a sentence for each that failed, and the page to open."""

    scans: int
    failures: list[str]
    report: Path


def run_cohort(
    command: Command,
    root: Path,
    options: RunOptions,
    cohort: CohortOptions,
    progress: Callable[[str, int, int], None],
) -> Tally:
    assert options.output is not None
    for name, value in vars(options).items():
        if isinstance(value, Path) and name not in ("output", "config"):
            require_file(value, f"file for --{name.replace('_', '-')}")
    scans, tree = find_scans(root, command.name), options.output.absolute()
    chosen = _chosen(scans, cohort.participant_label, root)
    if cohort.masks is not None and not cohort.masks.is_dir():
        raise InputError(f"{cohort.masks} is not a folder. Give a derivatives tree for --masks.")
    if cohort.scheduler is not None:
        connect(cohort.scheduler)[1].close()
    started_ns = _open_tree(tree, command.name)

    outcomes, jobs = {}, {}
    for scan in scans:
        try:
            settings = format_settings(
                command, list(scan.files), _options_for(scan, root, options, cohort)
            )
            jobs[scan] = Job(command.name, scan, settings, tree, options.force)
        except InputError as error:
            outcomes[scan] = ("failed", str(error)) if scan in chosen else ("not run", "")
    queue = [jobs[scan] for scan in chosen if scan in jobs]
    progress("Scans", 0, len(queue))
    finished = run_jobs(queue, started_ns, cohort.scheduler, cohort.jobs)
    for done, (job, status, message) in enumerate(finished, start=1):
        outcomes[job.scan] = status, message
        progress("Scans", done, len(queue))
    for scan in jobs.keys() - outcomes.keys():
        outcomes[scan] = (
            "from an earlier run" if whole_record(jobs[scan].result) else "not run",
            "",
        )

    failures = [
        f"{scan.name} failed: {outcomes[scan][1]}"
        for scan in chosen
        if outcomes[scan][0] == "failed"
    ]
    _write_summary(
        tree, command.name, [(scan, jobs.get(scan), *outcomes[scan]) for scan in scans], failures
    )
    return Tally(len(chosen), failures, tree / "report.html")


def _chosen(scans: list[Scan], labels: tuple[str, ...], root: Path) -> list[Scan]:
    wanted = {f"sub-{label.removeprefix('sub-')}" for label in labels}
    if absent := wanted - {scan.participant for scan in scans}:
        raise InputError(f"{root} has no such scan of {min(absent)}. Check --participant-label.")
    return [scan for scan in scans if not wanted or scan.participant in wanted]


def _options_for(scan: Scan, root: Path, options: RunOptions, cohort: CohortOptions) -> RunOptions:
    files: dict[str, Any] = {}
    if cohort.masks is not None:
        files["mask"] = find_related(scan, cohort.masks, "mask")
    if getattr(options, "method", None) == "gated":
        files["physio"] = find_related(scan, root, "physio", (".tsv.gz", ".tsv"))
    return replace(options, **files)


def _open_tree(tree: Path, command: str) -> int:
    """Make the tree, unless it is someone else's. Returns the time by the file system's clock."""
    name, description = f"jmr {command}", tree / _DESCRIPTION
    try:
        occupied = tree.exists() and any(not path.name.startswith(".") for path in tree.iterdir())
        ours = description.exists() and json.loads(description.read_text()).get("Name") == name
        if occupied and not ours:
            raise InputError(f"{tree} is not a tree of jmr cohort {command}. Choose another -o.")
        tree.mkdir(parents=True, exist_ok=True)
        fields = {
            "Name": name,
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "jmr", "Version": jmr.__version__}],
        }
        write_atomically(description, json.dumps(fields, indent=2) + "\n")
        write_atomically(tree / ".bidsignore", f"runs/\nreport.html\nsummary.tsv\n*_{command}.*\n")
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot use {tree} ({error}). Choose another -o.") from None
    return description.stat().st_mtime_ns


def _write_summary(tree: Path, command: str, outcomes: list[tuple], failures: list[str]) -> None:
    rows, links = [], {}
    for scan, job, status, message in outcomes:
        row = {"participant_id": scan.participant, "scan": scan.name, "status": status}
        if job is not None and status != "failed" and (record := whole_record(job.result)):
            row |= {
                "verdict": record.get("verdict"),  # results of the first release have none
                "converged": record["converged"],
                "seconds": record["seconds"]["total"],
                **record["summary"],
            }
            message = " ".join(record["warnings"])
            links[scan.name] = (job.result / "report.html").relative_to(tree).as_posix()
        rows.append(row | {"message": message or None})
    columns = sorted(
        dict.fromkeys(key for row in rows for key in row), key=lambda key: key == "message"
    )
    write_atomically(
        tree / "summary.tsv", format_tsv({key: [row.get(key) for row in rows] for key in columns})
    )
    sections = [Section("Summary", tables={"Scans": rows}), Section("Reports", links=links)]
    write_atomically(
        tree / "report.html", render_report(f"Cohort: jmr {command}", sections, warnings=failures)
    )
