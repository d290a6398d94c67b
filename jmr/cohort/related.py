"""The mask, the regions and the pulse recording that belong to a scan."""

from collections.abc import Iterator
from pathlib import Path

from jmr.cohort.options import COMMANDS
from jmr.cohort.scans import NIFTI, Scan
from jmr.errors import InputError
from jmr.io.acquisition.physio import has_cardiac_column
from jmr.io.bids import plain_entities, stem

_OF_ONE_ACQUISITION = ("sub", "ses", "task", "acq", "ce", "dir", "run")
"""Entities that tell two runs of the scanner apart, and not two images of one run."""
_MOST_NAMED = 5  # summary.tsv tells the rest, and a warning must stay readable


def find_mask(scan: Scan, tree: Path) -> Path:
    """One that is named as the brain's, or has no other name. A lesion's is never taken."""
    ranks = {}
    for path, keys in _files_beside(scan, tree, "mask", NIFTI):
        names = [keys.pop(key).lower() for key in ("desc", "label") if key in keys]
        is_brain = all("brain" in name or name in (*COMMANDS, "preproc") for name in names)
        if is_brain and not any("stem" in name for name in names) and _applies(keys, scan):
            ranks[path] = (len(keys), "brain" in names)
    return _the_best(ranks, scan, tree, "brain masks")


def find_regions(scan: Scan, tree: Path) -> Path:
    ranks = {}
    for path, keys in _files_beside(scan, tree, "dseg", NIFTI):
        shared = {key: value for key, value in keys.items() if key not in ("desc", "seg", "atlas")}
        if _applies(shared, scan):
            ranks[path] = (len(shared),)
    return _the_best(ranks, scan, tree, "files *_dseg")


def find_recording(scan: Scan, root: Path, *, required: bool = True) -> Path | None:
    """That of this very run which has a cardiac column. One that cannot be judged is an error."""
    ranks, faults, own = {}, [], scan.keys
    for path, keys in _recordings_beside(scan, root):
        if any(keys.get(key) != own.get(key) for key in _OF_ONE_ACQUISITION):
            continue
        is_named_cardiac = keys.get("recording") == "cardiac"
        try:
            if has_cardiac_column(path):
                ranks[path] = (is_named_cardiac,)
            elif is_named_cardiac:
                raise InputError(f"{path} has no column 'cardiac'. Name it so in its sidecar.")
        except InputError as error:
            if is_named_cardiac:
                raise
            faults.append(error)
    if faults and not ranks:  # beside a sound recording, it is probably of another kind
        raise faults[0]
    if not ranks and not required:
        return None
    return _the_best(ranks, scan, root, "recordings with a cardiac column")


def self_gating_doubts(recordings: dict[Scan, Path | None], root: Path) -> list[str]:
    """A sentence on the scans that found no recording, if the study seems to have them."""
    has_some = any(recordings.values())
    lacking = [
        scan.label
        for scan, recording in recordings.items()
        if recording is None and (has_some or any(_recordings_beside(scan, root)))
    ]
    if not lacking:
        return []
    listed = ", ".join(lacking[:_MOST_NAMED]) + " and others" * (len(lacking) > _MOST_NAMED)
    return [
        f"{len(lacking)} of {len(recordings)} scans have no recording of their run with a cardiac "
        f"column, so their heartbeat is sought in the images: {listed}. Their delays count from "
        "another moment of the beat than a recording's."
    ]


def _recordings_beside(scan: Scan, root: Path) -> Iterator[tuple[Path, dict[str, str]]]:
    return _files_beside(scan, root, "physio", (".tsv.gz", ".tsv"))


def _applies(keys: dict[str, str], scan: Scan) -> bool:
    return keys.items() <= scan.keys.items()


def _files_beside(
    scan: Scan, tree: Path, suffix: str, extensions: tuple[str, ...]
) -> Iterator[tuple[Path, dict[str, str]]]:
    """The files with this suffix in the scan's folder of a tree, and their other entities."""
    for path in sorted((tree / scan.folder).glob("sub-*")):
        keys = plain_entities(stem(path))
        if keys.pop("suffix", None) == suffix and path.name.lower().endswith(extensions):
            yield path, keys


def _the_best(ranks: dict[Path, tuple], scan: Scan, tree: Path, kind: str) -> Path:
    best = [path for path, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) != 1:
        raise InputError(
            f"{tree / scan.folder} has {len(best)} {kind} for {scan.name}. It needs one."
        )
    return best[0].absolute()
