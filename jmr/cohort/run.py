"""A cohort from start to end: its scans, what they share, and their jobs."""

import collections
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jmr.cohort import protocols
from jmr.cohort.given import check_given_files, overridden_flags
from jmr.cohort.jobs import SHARED, Job, connect, result_folder_of, run_jobs
from jmr.cohort.options import CohortOptions
from jmr.cohort.related import find_mask, find_recording, find_regions, self_gating_doubts
from jmr.cohort.scans import SUFFIXES, Scan, chosen_scans, find_scans
from jmr.cohort.strays import stray_files, stray_warning
from jmr.cohort.summary import Outcome, protocol_doubts, write_summary
from jmr.cohort.tilts import tilt_doubts
from jmr.cohort.tree import bids_path, open_tree
from jmr.commands.declaration import Command, RunOptions
from jmr.commands.pulse.options import PulseOptions
from jmr.commands.stored_settings import format_settings
from jmr.errors import InputError
from jmr.io.bids import stem
from jmr.io.storage.results import whole_record

_MOST_PILOTS = 3  # scans that are tried, if the first cannot be fitted


@dataclass(frozen=True)
class Tally:
    """How many scans were run, a sentence for each failure and each doubt, and the page to open."""

    scans: int
    failures: list[str]
    doubts: list[str]
    report: Path


def run_cohort(
    command: Command,
    root: Path,
    options: RunOptions,
    cohort: CohortOptions,
    progress: Callable[[str, int, int], None],
) -> Tally:
    assert options.output is not None
    scans, tree = find_scans(root, command.name), options.output.absolute()
    chosen = chosen_scans(scans, cohort.participant_label, cohort.filter, root)
    suffixes = SUFFIXES[command.name]
    strays = stray_files(root, suffixes, [file for scan in scans for file in scan.files])
    doubts = [
        *([stray_warning(strays, suffixes[0])] if strays else []),
        *_namesake_doubts(chosen),
        *overridden_flags(options, cohort),
        *check_given_files(options, cohort, chosen),
        *(tilt_doubts(scans, chosen, options) if command.name == "odf" else []),
    ]
    if cohort.scheduler is not None:
        connect(cohort.scheduler)[1].close()
    started_ns = open_tree(tree, command.name, scans)
    prefixes = collections.Counter((scan.folder, scan.prefix) for scan in scans)

    def job_for(scan: Scan, own: RunOptions, pilot_of: str | None = None) -> Job:
        settings = format_settings(command, list(scan.files), own)
        unique = prefixes[scan.folder, scan.prefix] == 1
        return Job(
            command.name, scan, settings, tree, options.force, unique, pilot_of, options.no_report
        )

    def run(jobs: list[Job]) -> Any:
        return run_jobs(jobs, started_ns, cohort.scheduler, cohort.jobs)

    outcomes, planned, acquired = _plan(command.name, scans, chosen, root, options, cohort)
    if _seeks_recordings(options, cohort):
        recordings = {scan: vars(own)["physio"] for scan, own in planned.items()}
        doubts += self_gating_doubts(recordings, root)
    if protocols.has_estimates(options) and not cohort.own_estimates:
        progress("Shared estimates", 0, 1)
        groups = protocols.group_by_protocol(acquired, tree / SHARED)
        planned, pilot_doubts = _with_shared_estimates(planned, groups, job_for, run)
        doubts += pilot_doubts
    progress("Scans", 0, len(planned))
    finished = run([job_for(scan, own) for scan, own in planned.items()])
    for done, (job, status, message) in enumerate(finished, start=1):
        outcomes[job.scan] = (
            _failure(message, job.result) if status == "failed" else Outcome(status)
        )
        progress("Scans", done, len(planned))

    failures = [
        f"{s.label} failed: {outcomes[s].message}" for s in chosen if outcomes[s].status == "failed"
    ]
    rows = write_summary(tree, command.name, outcomes, failures + doubts, strays)
    doubts += protocol_doubts(rows)
    names = {scan.label for scan in planned}
    doubts += [
        f"{row['scan']} is doubtful ({row['failed_checks']}): {row['message']}"
        for row in rows
        if row.get("failed_checks") and row["scan"] in names
    ]
    skipped = sum(outcomes[scan].status == "skipped" for scan in chosen)
    return Tally(len(chosen) - skipped, failures, doubts, tree / "report.html")


def _namesake_doubts(scans: list[Scan]) -> list[str]:
    return [
        f"{scan.folder / scan.name} has the name of another scan, so its result is called "
        f"{scan.label}. Check that the name has the subject and the session of its folder."
        for scan in scans
        if scan.has_namesake
    ]


def _failure(message: str, result: Path) -> Outcome:
    kept = " Its earlier maps were kept." if whole_record(result) else ""
    return Outcome("failed", message + kept)


def _plan(
    command: str,
    scans: list[Scan],
    chosen: list[Scan],
    root: Path,
    options: RunOptions,
    cohort: CohortOptions,
) -> tuple[dict[Scan, Outcome], dict[Scan, RunOptions], dict[Scan, protocols.Protocol]]:
    """Every scan's outcome if no job runs for it; the options and the protocols of the others."""
    assert options.output is not None
    outcomes, planned, acquired = {}, {}, {}
    for scan in scans:
        earlier = whole_record(result_folder_of(scan, command, options.output))
        outcomes[scan] = Outcome("from an earlier run" if earlier else "not run")
    # Scans in two folders of a session share the folder of their maps of B1.
    telling_map = "TB1map.nii.gz" if command in ("myelin", "mrf") else "mask.nii.gz"
    owners = collections.Counter(bids_path(scan, command, telling_map) for scan in scans)
    for scan in chosen:
        try:
            protocol = protocols.protocol_of(scan, options) if command == "odf" else None
            if command == "odf" and protocol is None:
                outcomes[scan] = Outcome("skipped", "No volume is diffusion-weighted.")
            elif owners[bids_path(scan, command, telling_map)] > 1:
                raise InputError("Another scan's maps would have the same names. Rename one.")
            elif len({stem(file) for file in scan.files}) < len(scan.files):
                raise InputError("It is there both as .nii and as .nii.gz. Keep one.")
            else:
                planned[scan] = _options_for(scan, root, options, cohort)
                if protocol is not None:
                    acquired[scan] = protocol
        except InputError as error:
            outcomes[scan] = _failure(str(error), result_folder_of(scan, command, options.output))
    return outcomes, planned, acquired


def _options_for(scan: Scan, root: Path, options: RunOptions, cohort: CohortOptions) -> RunOptions:
    files: dict[str, Any] = {}
    if cohort.masks is not None:
        files["mask"] = find_mask(scan, cohort.masks)
    if cohort.segmentations is not None:
        files["regions"] = find_regions(scan, cohort.segmentations)
    if _seeks_recordings(options, cohort):
        files["physio"] = find_recording(scan, root, required=vars(options)["method"] == "gated")
    return replace(options, **files)


def _seeks_recordings(options: RunOptions, cohort: CohortOptions) -> bool:
    may_gate = isinstance(options, PulseOptions) and options.method in (None, "gated")
    return may_gate and vars(options)["physio"] is None and not cohort.ignore_recordings


def _with_shared_estimates(
    planned: dict[Scan, RunOptions],
    groups: dict[str, list[Scan]],
    job_for: Callable[..., Job],
    run: Callable[[list[Job]], Any],
) -> tuple[dict[Scan, RunOptions], list[str]]:
    """Each protocol takes the estimates of a pilot fit, which is made once. Also any doubts."""
    planned, doubts = dict(planned), []
    for name, members in groups.items():
        pilots = (job_for(scan, planned[scan], name) for scan in members[:_MOST_PILOTS])
        pilot = next(
            (job for job in pilots if all(status != "failed" for _, status, _ in list(run([job])))),
            None,
        )
        if pilot is None:
            doubts.append(f"No pilot fit of the protocol {name} ended, so its scans share nothing.")
            continue
        planned |= {
            scan: protocols.with_estimates_of(pilot.result, planned[scan]) for scan in members
        }
        doubts += [
            f"The shared estimates in {pilot.result} are doubtful: {check['message']}"
            for check in (whole_record(pilot.result) or {})["checks"]
            if not check["passed"]
        ]
    return planned, doubts
