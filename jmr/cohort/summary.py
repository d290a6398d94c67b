"""A cohort's tables, and the page to review it by."""

import contextlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jmr.cohort.jobs import SHARED, result_folder_of
from jmr.cohort.scans import Scan
from jmr.io.files import format_tsv
from jmr.io.images.volumes import read_image, upright
from jmr.io.storage.results import RECORD, replacing, whole_record, write_atomically
from jmr.plot.report import Section, render_report
from jmr.plot.thumbnails import thumbnail_png

_SHOWN_MAPS = ("MWFmap", "T1map", "fibre_density", "FA", "gfa", "CBF", "amplitude", "speed")
"""A scan's thumbnail shows the first of these that it has."""
_SPOILED = ("bad_volumes", "bad_slices")
_OF_QUALITY = ("misfit", *_SPOILED)
"""Numbers of a result's summary that stand beside its verdict."""
_OUTLYING_DEVIATIONS = 4.0
_FEWEST_FOR_OUTLIERS = 6

Row = dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    """What became of a scan in this run of the cohort."""

    status: str
    message: str = ""


def write_summary(
    tree: Path,
    command: str,
    outcomes: dict[Scan, Outcome],
    notes: list[str],
    strays: Sequence[Path] = (),
) -> list[Row]:
    """Returns the rows of summary.tsv. The `strays` are files that were not taken for scans."""
    results = {scan: result_folder_of(scan, command, tree) for scan in outcomes}
    records = {
        scan: record
        for scan, outcome in outcomes.items()
        if outcome.status not in ("failed", "skipped") and (record := whole_record(results[scan]))
    }
    rows = {scan: _row(scan, outcome, records.get(scan)) for scan, outcome in outcomes.items()}
    for scan, names in _outlying({scan: own["summary"] for scan, own in records.items()}).items():
        rows[scan]["outlying"] = " ".join(names) or None
    unread = [_stray_row(path) for path in strays]
    table = [*rows.values(), *unread]
    write_atomically(tree / "summary.tsv", format_tsv(_columns(table)))
    _join_regions(tree, {scan: results[scan] for scan in records})

    def urgency(scan: Scan) -> tuple[bool, ...]:
        row = rows[scan]
        is_odd = any(row.get(key) for key in ("outlying", *_SPOILED))
        return row["status"] != "failed", row.get("verdict") != "doubtful", not is_odd

    shown = sorted(rows, key=urgency)
    tiles = [_tile(tree, results[scan], rows[scan]) for scan in shown if scan in records]
    sections = [
        Section("Scans", "Doubtful, spoiled and outlying scans come first.", tiles=tiles),
        Section("Summary", tables={"Scans": [*(rows[scan] for scan in shown), *unread]}),
    ]
    page = render_report(
        f"Cohort: jmr {command}", sections, warnings=notes + protocol_doubts(table)
    )
    write_atomically(tree / "report.html", page)
    return table


def _row(scan: Scan, outcome: Outcome, record: dict[str, Any] | None) -> Row:
    row = {"participant_id": scan.participant, "scan": scan.label, "status": outcome.status}
    if record is None:
        return row | {"message": outcome.message or None}
    # Results of the first release have no checks.
    failed = [check["name"] for check in record.get("checks", ()) if not check["passed"]]
    return row | {
        "verdict": record.get("verdict"),
        "failed_checks": " ".join(failed) or None,
        **{key: record["summary"][key] for key in _OF_QUALITY if key in record["summary"]},
        **_protocol(record),
        "converged": record["converged"],
        "seconds": record["seconds"]["total"],
        **record["summary"],
        "message": " ".join(record["warnings"]) or None,
    }


def _stray_row(path: Path) -> Row:
    return {
        "participant_id": path.parts[0] if len(path.parts) > 1 else None,
        "scan": path.as_posix(),
        "status": "not read",
        "message": "Its name, its folder or its format breaks the rules.",
    }


def _protocol(record: dict[str, Any]) -> Row:
    """That of the pilot fit whose response a result used, if it used one."""
    for path in map(Path, record["inputs"]):
        if path.match(f"{SHARED}/*/odf/response.txt"):
            return {"protocol": path.parents[1].name}
    return {}


def protocol_doubts(rows: list[Row]) -> list[str]:
    """Earlier runs count too, since other options give the subjects of a later one a new pilot."""
    examples = {row["protocol"]: row["scan"] for row in reversed(rows) if "protocol" in row}
    if len(examples) < 2:
        return []
    listed = "; ".join(f"{name}, as in {scan}" for name, scan in sorted(examples.items()))
    return [f"Compare scans only within one of the {len(examples)} protocols: {listed}."]


def _outlying(summaries: dict[Scan, dict[str, Any]]) -> dict[Scan, list[str]]:
    """For each scan, those of its numbers that lie far from the other scans'."""
    found: dict[Scan, list[str]] = {scan: [] for scan in summaries}
    for name in dict.fromkeys(name for summary in summaries.values() for name in summary):
        scans = [scan for scan, own in summaries.items() if type(own.get(name)) in (int, float)]
        if len(scans) < _FEWEST_FOR_OUTLIERS:
            continue
        values = np.array([summaries[scan][name] for scan in scans], float)
        distances = np.abs(values - np.median(values))
        deviation = max(1.48 * np.median(distances), 0.02 * abs(np.median(values)))
        for at in np.flatnonzero(distances > _OUTLYING_DEVIATIONS * deviation):
            found[scans[at]].append(name)
    return found


def _join_regions(tree: Path, results: dict[Scan, Path]) -> None:
    """By the columns' names, since results of an earlier release may lack some."""
    rows = []
    for scan, result in results.items():
        if (result / "regions.tsv").exists():
            header, *lines = (result / "regions.tsv").read_text(encoding="utf-8").splitlines()
            owner = {"participant_id": scan.participant, "scan": scan.label}
            cells = (map(_number_or_text, line.split("\t")) for line in lines)
            rows += [owner | dict(zip(header.split("\t"), own, strict=True)) for own in cells]
    if rows:
        write_atomically(tree / "regions.tsv", format_tsv(_columns(rows)))
    else:
        (tree / "regions.tsv").unlink(missing_ok=True)


def _number_or_text(cell: str) -> float | str:
    """As text, a negative number would be escaped like a spreadsheet's formula."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(cell)
    return cell


def _columns(rows: list[Row]) -> dict[str, list[Any]]:
    """Each key that any row has, with the message last."""
    names = sorted(dict.fromkeys(key for row in rows for key in row), key=lambda k: k == "message")
    return {name: [row.get(name) for row in rows] for name in names}


def _tile(tree: Path, result: Path, row: Row) -> tuple[str, str, str]:
    """A caption, the thumbnail and any report. Only a new result gets a new thumbnail."""
    path, maps = result.with_name("thumbnail.png"), (result / f"{n}.nii.gz" for n in _SHOWN_MAPS)
    shown = next((own for own in maps if own.exists()), result / "mask.nii.gz")
    if not path.exists() or path.stat().st_mtime_ns < (result / RECORD).stat().st_mtime_ns:
        with warnings.catch_warnings(action="ignore"), replacing(path) as unfinished:
            image = upright(read_image(shown))  # its fit has told of any fault in the geometry
            unfinished.write_bytes(thumbnail_png(image.data[..., 0], image.grid.voxel_size_mm))
    words = {"failed_checks": "failed", "outlying": "outlying"}
    words |= {key: key.replace("_", " ") for key in _SPOILED}
    doubts = [f"{word}: {row[key]}" for key, word in words.items() if row.get(key)]
    picture, report = (own.relative_to(tree).as_posix() for own in (path, result / "report.html"))
    return "; ".join([row["scan"], *doubts]), picture, report if (tree / report).exists() else ""
