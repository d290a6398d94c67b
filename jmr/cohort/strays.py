"""Files that look like a command's scans, but which a cohort does not take."""

import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from jmr.io.bids import entities, stem
from jmr.io.files import is_image

_NO_RAW_DATA = ("derivatives", "sourcedata", "code", "stimuli")
_DEEPEST = 5  # folders; links may run in a circle
_NO_SCANS = {"mask", "dseg", "probseg", "sbref", "epi", "adc", "fa", "trace"}
"""The last words of images that are named after a scan."""


def stray_files(root: Path, suffixes: tuple[str, ...], taken: Collection[Path]) -> list[Path]:
    """Within `root`. A phase beside its magnitude is none, and neither is a copy as .mif."""
    known = {_without_part(path) for path in taken}
    return sorted(
        path.relative_to(root)
        for path in _images(root)
        if _looks_like_a_scan(path, suffixes) and _without_part(path.absolute()) not in known
    )


def stray_warning(strays: list[Path], suffix: str, most: int = 10) -> str:
    listed = ", ".join(map(str, strays[:most]))
    more = f" and {len(strays) - most} more" * (len(strays) > most)
    return (
        f"What looks like a scan but breaks the naming rules was not read: {listed}{more}. Name a "
        f"scan sub-*/[ses-*/]*/sub-*[_key-value]_{suffix}.nii[.gz], with only letters and digits "
        "in each value."
    )


def _without_part(path: Path) -> Path:
    return path.with_name(re.sub(r"_part-(mag|phase|real|imag)(?=_)", "", stem(path)))


def _images(root: Path) -> Iterator[Path]:
    """Without hidden files, and without the datasets that lie within this one."""
    for name, folders, files in os.walk(root, followlinks=True):
        folder = Path(name)
        depth = len(folder.relative_to(root).parts)
        if depth and {"dataset_description.json", "run.json"} & set(files):
            folders.clear()
            continue
        folders[:] = [
            own for own in folders if depth < _DEEPEST and own[0] != "." and own not in _NO_RAW_DATA
        ]
        yield from (folder / own for own in files if own[0] != "." and is_image(own))


def _looks_like_a_scan(path: Path, suffixes: tuple[str, ...]) -> bool:
    words = re.findall(r"[a-z]+", (name := stem(path)).lower())
    if not words or words[-1] in _NO_SCANS:
        return False
    if "dwi" in suffixes and path.with_name(f"{name}.bval").exists():
        return True
    # In a well-formed name such as sub-1_acq-dwi_T1w, only the suffix says what the file is.
    if "sub" in (keys := entities(name) or {}):
        words = re.findall(r"[a-z]+", keys["suffix"].lower())
    return any(suffix.lower() in words for suffix in suffixes)
