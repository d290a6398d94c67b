"""Finding a command's scans in a BIDS dataset."""

import collections
import re
from dataclasses import dataclass, replace
from pathlib import Path

from jmr.cohort.strays import stray_files, stray_warning
from jmr.errors import InputError
from jmr.io.bids import entities, plain_entities, plain_value, stem

SUFFIXES = {
    "myelin": ("MESE",),
    "mrf": ("MRF",),
    "odf": ("dwi",),
    "pulse": ("bold",),
    "perfusion": ("dsc", "DSC", "dce", "DCE", "ctp", "CTP"),
}
NIFTI = (".nii", ".nii.gz")


@dataclass(frozen=True)
class Scan:
    """One run of a command: a file, or a file per echo."""

    files: tuple[Path, ...]
    folder: Path
    """Within the dataset, such as sub-01/ses-1/anat."""
    prefix: str
    """Its entities, without the echo."""
    suffix: str
    has_namesake: bool = False
    """Whether a scan in another folder has the same name."""

    @property
    def name(self) -> str:
        return f"{self.prefix}_{self.suffix}"

    @property
    def label(self) -> str:
        """What tells it from every other scan: its name, if need be after its folder."""
        return "+".join([*self.folder.parts, self.name]) if self.has_namesake else self.name

    @property
    def keys(self) -> dict[str, str]:
        return plain_entities(self.name)

    @property
    def participant(self) -> str:
        return self.folder.parts[0]


def find_scans(root: Path, command: str) -> list[Scan]:
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the root of a BIDS dataset.")
    groups: dict[tuple[Path, str, str], list[Path]] = {}
    for path in sorted([*root.glob("sub-*/*/sub-*"), *root.glob("sub-*/ses-*/*/sub-*")]):
        keys = entities(stem(path)) or {}
        if not path.name.lower().endswith(NIFTI) or keys.get("suffix") not in SUFFIXES[command]:
            continue
        repeats_a_key = len(keys) <= stem(path).count("_")
        if repeats_a_key or keys.get("part", "mag") != "mag":
            continue
        merged = ("suffix", "echo") if command == "myelin" else ("suffix",)
        prefix = "_".join(f"{key}-{value}" for key, value in keys.items() if key not in merged)
        groups.setdefault((path.parent.relative_to(root), prefix, keys["suffix"]), []).append(
            path.absolute()
        )
    if not groups:
        if strays := stray_files(root, SUFFIXES[command], ()):
            advice = stray_warning(strays, SUFFIXES[command][0])
            raise InputError(f"{root} has no scan for jmr {command}. {advice}")
        raise InputError(
            f"{root} has no scan for jmr {command}, which looks for "
            f"sub-*/[ses-*/]*/sub-*_{SUFFIXES[command][0]}.nii[.gz]. Check the folder."
        )
    scans = [Scan(tuple(sorted(files, key=_numbers_in)), *key) for key, files in groups.items()]
    # Some file systems ignore the case.
    counts = collections.Counter(scan.name.lower() for scan in scans)
    return [replace(scan, has_namesake=counts[scan.name.lower()] > 1) for scan in scans]


def _numbers_in(path: Path) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", path.name)]


def chosen_scans(
    scans: list[Scan], labels: tuple[str, ...], filters: tuple[str, ...], root: Path
) -> list[Scan]:
    """Those of these participants that have, for each key in `filters`, one of its values."""
    participants = {f"sub-{label.removeprefix('sub-')}" for label in labels}
    if absent := participants - {scan.participant for scan in scans}:
        raise InputError(f"{root} has no such scan of {min(absent)}. Check --participant-label.")
    chosen = [scan for scan in scans if not participants or scan.participant in participants]
    wanted: dict[str, set[str | None]] = {}
    for text in filters:
        if not (found := re.fullmatch(r"(\w+)[=-]([\w+]*)", text)):
            raise InputError(f"--filter has {text!r}. Write an entity and its value, as in ses=1.")
        wanted.setdefault(found[1], set()).add(plain_value(found[1], found[2]) or None)
    for key, values in wanted.items():
        chosen = [scan for scan in chosen if scan.keys.get(key) in values]
    if not chosen:
        raise InputError(f"No scan in {root} has {' and '.join(filters)}. Check --filter.")
    return chosen
