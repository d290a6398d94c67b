"""BIDS names, and the files that belong to a scan: beside it, or inherited from higher up."""

import itertools
import os
import re
from pathlib import Path

from jmr.errors import InputError

_DATA_SUFFIX = re.compile(r"(?i)\.((nii|hdr|img|mif|tsv)(\.gz)?|mih|npy|npz|mat)$")
_INDICES = ("run", "echo", "flip", "inv", "split", "chunk")
_NAME = re.compile(r"([a-zA-Z0-9]+-[a-zA-Z0-9+]+_)*[a-zA-Z0-9]+")


def stem(path: str | Path) -> str:
    """A data file's name without its extensions."""
    return _DATA_SUFFIX.sub("", Path(path).name)


def entities(name: str) -> dict[str, str] | None:
    """The keys and values of a name such as sub-01_run-2_bold, with `bold` under "suffix"."""
    if not _NAME.fullmatch(name):
        return None
    *pairs, suffix = name.split("_")
    return dict(pair.split("-") for pair in pairs) | {"suffix": suffix}


def plain_value(key: str, value: str) -> str:
    """An index without its leading zeros, since run-1 is run-01."""
    return str(int(value)) if key in _INDICES and value.isdecimal() else value


def plain_entities(name: str) -> dict[str, str]:
    return {key: plain_value(key, value) for key, value in (entities(name) or {}).items()}


def companions(scan: str | Path, extension: str) -> list[Path]:
    """The files with this extension that describe a scan, from the most general to its own.

    By BIDS's inheritance principle, a file higher up applies if the scan shares its entities.
    """
    own = (Path(scan).with_name(stem(scan) + e) for e in (extension, extension.upper()))
    # A dangling link counts: its data is missing, which is not the same as having none.
    beside = [path for path in own if os.path.lexists(path)][:1]
    wanted, found = plain_entities(stem(scan)), []
    whole = Path(os.path.abspath(scan))  # noqa: PTH100, keeps links
    for folder in _folders_above(whole, wanted):
        named = {
            path: plain_entities(path.name[: -len(extension)])
            for path in folder.glob(f"*{extension}")
        }
        level = [
            path
            for path, keys in named.items()
            if keys
            and keys.items() <= wanted.items()
            and path != whole.with_name(stem(scan) + extension)
        ]
        level.sort(key=lambda path: path.name.count("_"))
        for general, specific in itertools.pairwise(level):
            if not named[general].items() < named[specific].items():
                raise InputError(
                    f"Both {general} and {specific} apply to {scan}. Keep one of them."
                )
        found += level
    return found + beside


def _folders_above(scan: Path, wanted: dict[str, str]) -> list[Path]:
    """From the dataset's root down to the scan's folder; none outside a subject's folder."""
    parents = list(scan.parents)[:4]
    for depth, folder in enumerate(parents[:3]):
        if folder.name == f"sub-{wanted.get('sub')}":
            return parents[: depth + 2][::-1]
    return []
