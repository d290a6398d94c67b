"""Finding a command's scans in a BIDS dataset, and naming what is derived from them."""

import re
from dataclasses import dataclass
from pathlib import Path

from jmr.errors import InputError
from jmr.io.bids import entities, stem

SUFFIXES = {
    "myelin": ("MESE",),
    "mrf": ("MRF",),
    "odf": ("dwi",),
    "pulse": ("bold",),
    "perfusion": ("dsc", "DSC", "dce", "DCE", "ctp", "CTP"),
}
_STANDARD_MAPS = ("MWFmap", "TB1map", "T1map", "T2map", "M0map")
_NIFTI = (".nii", ".nii.gz")


@dataclass(frozen=True)
class Scan:
    """One run of a command: a file, or a file per echo."""

    files: tuple[Path, ...]
    folder: Path
    """Within the dataset, such as sub-01/ses-1/anat."""
    prefix: str
    """Its entities, without the echo."""
    suffix: str

    @property
    def name(self) -> str:
        return f"{self.prefix}_{self.suffix}"

    @property
    def participant(self) -> str:
        return self.folder.parts[0]


def find_scans(root: Path, command: str) -> list[Scan]:
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the root of a BIDS dataset.")
    groups: dict[tuple[Path, str, str], list[Path]] = {}
    for path in sorted([*root.glob("sub-*/*/sub-*"), *root.glob("sub-*/ses-*/*/sub-*")]):
        keys = entities(stem(path)) or {}
        if not path.name.lower().endswith(_NIFTI) or keys.get("suffix") not in SUFFIXES[command]:
            continue
        if keys.get("part", "mag") != "mag":
            continue
        merged = ("suffix", "echo") if command == "myelin" else ("suffix",)
        prefix = "_".join(f"{key}-{value}" for key, value in keys.items() if key not in merged)
        groups.setdefault((path.parent.relative_to(root), prefix, keys["suffix"]), []).append(
            path.absolute()
        )
    if not groups:
        raise InputError(
            f"{root} has no scan for jmr {command}, which looks for "
            f"sub-*/[ses-*/]*/sub-*_{SUFFIXES[command][0]}.nii[.gz]. Check the folder."
        )
    return [Scan(tuple(sorted(files, key=_numbers_in)), *key) for key, files in groups.items()]


def _numbers_in(path: Path) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", path.name)]


def find_related(scan: Scan, root: Path, suffix: str, extensions: tuple[str, ...] = _NIFTI) -> Path:
    """The file with this suffix, in the scan's folder of another tree, that fits the scan best."""
    own, candidates = entities(scan.name) or {}, {}
    for path in (root / scan.folder).glob("sub-*"):
        keys = entities(stem(path)) or {}
        if keys.pop("suffix", None) == suffix and path.name.lower().endswith(extensions):
            shared = {key: value for key, value in keys.items() if key not in ("desc", "recording")}
            if shared.items() <= own.items():
                candidates[path] = (
                    len(shared),
                    keys.get("desc") == "brain" or keys.get("recording") == "cardiac",
                )
    best = [path for path, rank in candidates.items() if rank == max(candidates.values())]
    if len(best) != 1:
        raise InputError(
            f"{root / scan.folder} has {len(best)} files *_{suffix} for {scan.name}. It needs one."
        )
    return best[0].absolute()


def derivative_name(scan: Scan, command: str, file_name: str) -> str:
    """A result's file as BIDS would name it, such as sub-01_desc-fod_odf.nii.gz."""
    base, dot, extension = file_name.partition(".")
    if base in _STANDARD_MAPS:
        return f"{scan.prefix}_{base}{dot}{extension}"
    if base == "mask":
        return f"{scan.prefix}_desc-{command}_mask{dot}{extension}"
    first, *others = base.split("_")
    description = first + "".join(map(str.capitalize, others))
    return f"{scan.prefix}_desc-{description}_{command}{dot}{extension}"
