"""The derivatives tree: its description, and a result's files under their BIDS names."""

import contextlib
import json
from pathlib import Path

import jmr
from jmr.cohort.scans import SUFFIXES, Scan
from jmr.errors import InputError
from jmr.io.bids import entities, stem
from jmr.io.storage.results import link_or_copy, whole_record, write_atomically

_DESCRIPTION = "dataset_description.json"
_UNITS = {"MWFmap": "%", "TB1map": "%", "T1map": "s", "T2map": "s", "M0map": "arbitrary"}
"""Of the maps that BIDS has a suffix for."""
_CLEANED = "cleaned"
_NOT_OF_MAPS = ("part", "echo", "desc", "suffix")
_OUTSIDE_BIDS = ("/runs", "/shared", "/report.html", "/summary.tsv", "/regions.tsv")
_FIRST_NAMES = ("*_part-*", "*_echo-*", "**/anat/*_TB1map.nii.gz")
"""What the first release named otherwise than BIDS does. Programs may rely on those names."""


def open_tree(tree: Path, command: str, scans: list[Scan]) -> int:
    """Make the tree, unless it is someone else's. Returns the time by the file system's clock."""
    name, description = f"jmr {command}", tree / _DESCRIPTION
    # The validator's patterns miss a third wildcard, so each desc that may be repeated is named.
    repeated = sorted(
        {f"*_desc-{scan.keys['desc']}_desc-*" for scan in scans if "desc" in scan.keys}
    )
    ignored = [*_OUTSIDE_BIDS, f"*_{command}.*", *_FIRST_NAMES, *repeated]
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
        write_atomically(tree / ".bidsignore", "".join(f"{line}\n" for line in ignored))
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot use {tree} ({error}). Choose another -o.") from None
    return description.stat().st_mtime_ns


def publish(scan: Scan, command: str, result: Path, tree: Path, *, first_names: bool) -> None:
    """Link a result's files into the tree, and withdraw what only an earlier result had.

    With `first_names`, also under the names that the first release gave them.
    """
    files = [name for name in (whole_record(result) or {})["files"] if name != "settings.toml"]
    links = {bids_path(scan, command, name): name for name in files}
    sidecars = {
        path.with_name(f"{stem(path)}.json"): _sidecar(scan, stem(name))
        for path, name in links.items()
        if stem(name) in (*_UNITS, "mask")
    }
    if first_names:
        links |= {scan.folder / _first_name(scan, command, name): name for name in files}

    # The ledger lists what was published, from the folder above the scan's.
    ledger, above = result.with_suffix(".json"), tree / scan.folder.parent
    listed = sorted(f"{path.parent.name}/{path.name}" for path in (*links, *sidecars))
    with contextlib.suppress(OSError, ValueError):
        for entry in map(Path, json.loads(ledger.read_text())):
            folder = "fmap" if entry.parent.name == "fmap" else scan.folder.name
            if f"{folder}/{entry.name}" not in listed:
                (above / folder / entry.name).unlink(missing_ok=True)
    write_atomically(ledger, json.dumps(listed))
    for path, source in links.items():
        link_or_copy(result / source, tree / path)
    for path, text in sidecars.items():
        write_atomically(tree / path, text)


def bids_path(scan: Scan, command: str, file_name: str) -> Path:
    """A result's file within the tree, such as sub-01/dwi/sub-01_desc-fod_odf.nii.gz.

    What tells the scan from another, but is no entity of a map, leads the description.
    """
    base, dot, extension = file_name.partition(".")
    keys = entities(scan.name) or {}
    if base == _CLEANED:
        return scan.folder / f"{_cleaned_name(scan)}{dot}{extension}"
    kind = scan.suffix * (scan.suffix != SUFFIXES[command][0])
    lead = keys.get("desc", "") + f"echo{keys.get('echo')}" * ("echo" in keys) + kind
    if base in _UNITS:
        description, suffix = lead, base
    elif base == "mask":
        description, suffix = lead + command, "mask"
    else:
        description, suffix = lead + _camel_case(base), command
    parts = [f"{key}-{value}" for key, value in keys.items() if key not in _NOT_OF_MAPS]
    parts += [f"desc-{description}"] * bool(description)
    folder = scan.folder.with_name("fmap") if base == "TB1map" else scan.folder
    return folder / f"{'_'.join(parts)}_{suffix}{dot}{extension}"


def _cleaned_name(scan: Scan) -> str:
    """It is a scan like its source, so that other programs find it, and keeps its echo."""
    keys = entities(scan.name) or {}
    description = keys.pop("desc", "") + _CLEANED
    parts = [f"{key}-{value}" for key, value in keys.items() if key != "suffix"]
    return "_".join([*parts, f"desc-{description}", scan.suffix])


def _first_name(scan: Scan, command: str, file_name: str) -> str:
    base, dot, extension = file_name.partition(".")
    if base == _CLEANED:  # no release has named it otherwise
        return bids_path(scan, command, file_name).name
    if base in _UNITS:
        return f"{scan.prefix}_{file_name}"
    if base == "mask":
        return f"{scan.prefix}_desc-{command}_{file_name}"
    return f"{scan.prefix}_desc-{_camel_case(base)}_{command}{dot}{extension}"


def _camel_case(name: str) -> str:
    first, *others = name.split("_")
    return first + "".join(map(str.capitalize, others))


def _sidecar(scan: Scan, map_name: str) -> str:
    fields: dict[str, object] = {"Description": f"{map_name} of {scan.name}, made by jmr"}
    if map_name != "mask":
        fields |= {"Units": _UNITS[map_name], "SkullStripped": True}
    if "res" in scan.keys:
        fields["Resolution"] = f"That of {scan.name}"
    if "space" in scan.keys:
        fields["SpatialReference"] = "orig"
    return json.dumps(fields, indent=2) + "\n"
