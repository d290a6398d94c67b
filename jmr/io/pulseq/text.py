"""The text of a Pulseq file: whether it is whole, and the parts that pypulseq does not read."""

import hashlib
import re
from pathlib import Path

import numpy as np

from jmr.errors import InputError
from jmr.io.files import require_file

Sections = dict[str, list[str]]
"""The lines under each heading, such as `[RF]` or `extension ROTATIONS 2`, without comments."""

_FORMATS = ("1.4", "1.5")
_HEAD_BYTES = 2**16  # the definitions come first, and are far shorter
_HEADING = re.compile(r"\[[A-Z]+\]$|extension \w+ \d+$")


def damaged(path: Path, sign: str) -> InputError:
    return InputError(f"{path} is truncated or damaged: {sign}. Copy or write it again.")


def read_pulseq_field_of_view_mm(path: str | Path) -> tuple[float, float, float] | None:
    """The file's FOV definition, or None if it has no usable one."""
    text = _read(Path(path), _HEAD_BYTES)
    for line in _split(text).get("[DEFINITIONS]", []):
        name, *words = line.split()
        if name != "FOV":
            continue
        try:
            x, y, z = (1000 * float(word) for word in words)
        except ValueError:
            return None
        return (x, y, z) if all(0 < size < np.inf for size in (x, y, z)) else None
    return None


def read_sections(path: Path) -> Sections:
    text = _read(path)
    sections = _split(text)
    version = _by_name(sections.get("[VERSION]", []))
    if "minor" not in version:
        raise InputError(f"{path} is not a Pulseq file: it states no version.")
    if (number := f"{version.get('major')}.{version['minor']}") not in _FORMATS:
        raise InputError(
            f"{path} has the Pulseq format {number}. jmr reads {' and '.join(_FORMATS)}."
        )
    _check_signature(path, text, sections.pop("[SIGNATURE]", []))
    if not sections.get("[BLOCKS]") or not sections.get("[SHAPES]"):
        raise damaged(path, "it has no blocks, or no pulse shapes")
    if "[SIGNATURE]" not in text and not text.endswith("\n"):
        raise damaged(path, "it ends within a line")
    return sections


def without_extensions(sections: Sections) -> str:
    """The file as pypulseq needs it, which refuses extensions that are newer than it is."""
    parts = []
    for heading, lines in sections.items():
        if heading == "[BLOCKS]":
            lines = [line.rsplit(maxsplit=1)[0] + " 0" for line in lines]
        if heading.startswith("[") and heading != "[EXTENSIONS]":
            parts.append("\n".join([heading, *lines]))
    # pypulseq would never stop reading a section that no empty line ends.
    return "\n\n".join(parts).replace("shape_id", "\nshape_id") + "\n\n"


def extensions(sections: Sections) -> list[list[tuple[str, list[str]]]]:
    """For each block, the name and the values of each of its extensions."""
    kinds = {}
    for heading, lines in sections.items():
        if heading.startswith("extension"):
            _, name, number = heading.split()
            kinds[number] = (name, _by_id(lines))
    links = _by_id(sections.get("[EXTENSIONS]", []))

    def chain(link: str) -> list[tuple[str, list[str]]]:
        found, unseen = [], dict(links) if link != "0" else {}
        while link != "0":
            kind, entry, link = unseen.pop(link)
            name, entries = kinds[kind]
            found.append((name, entries[entry]))
        return found

    firsts = [line.split()[-1] for line in sections["[BLOCKS]"]]
    chains = {link: chain(link) for link in set(firsts)}
    return [chains[link] for link in firsts]


def check_numbers(sections: Sections) -> None:
    """Raise ValueError for lost lines, which pypulseq would pass over or fill with zeros."""
    for heading in ("[RF]", "[GRADIENTS]", "[TRAP]", "[ADC]", "[SHAPES]"):
        if re.search("nan|inf", " ".join(sections.get(heading, [])), re.IGNORECASE):
            raise ValueError("a number is not finite")
    blocks = np.array([line.split() for line in sections["[BLOCKS]"]], int)
    if blocks.shape[1] != 8 or blocks.min() < 0 or (np.diff(blocks[:, 0]) != 1).any():
        raise ValueError("a block is missing or incomplete")
    for shape in "\n".join(sections["[SHAPES]"]).split("shape_id")[1:]:
        _, _, samples, *words = shape.split()
        values = np.array(words, float).tolist()
        if len(values) != int(samples) and _unpacked_length(values) != int(samples):
            raise ValueError("a shape is incomplete")


def _unpacked_length(packed: list[float]) -> int:
    """Two equal values are followed by the number of further repeats."""
    length = place = 0
    while place < len(packed):
        is_run = place + 1 < len(packed) and packed[place] == packed[place + 1]
        length += 2 + round(packed[place + 2]) if is_run else 1
        place += 3 if is_run else 1
    return length


def _by_name(lines: list[str]) -> dict[str, str]:
    return {words[0]: words[-1] for words in map(str.split, lines)}


def _by_id(lines: list[str]) -> dict[str, list[str]]:
    return {words[0]: words[1:] for words in map(str.split, lines)}


def _read(path: Path, most_bytes: int = -1) -> str:
    with require_file(path, "Pulseq file").open("rb") as file:
        return file.read(most_bytes).decode("latin-1")  # which keeps every byte


def _split(text: str) -> Sections:
    sections: Sections = {}
    lines: list[str] = []
    for line in map(str.strip, text.split("\n")):
        if _HEADING.match(line):
            lines = sections.setdefault(line, [])
        elif line and not line.startswith("#"):
            lines.append(line)
    return sections


def _check_signature(path: Path, text: str, lines: list[str]) -> None:
    signature = _by_name(lines)
    kind = signature.get("Type", "").lower()
    if kind not in ("md5", "sha1", "sha256") or "Hash" not in signature:
        return
    # A copy between systems may have changed the ends of the lines.
    signed = text.replace("\r\n", "\n").partition("\n[SIGNATURE]")[0]
    hashes = [
        hashlib.new(kind, form.encode("latin-1"), usedforsecurity=False).hexdigest()
        for form in (signed, signed.replace("\n", "\r\n"))
    ]
    if signature["Hash"].lower() not in hashes:
        raise InputError(
            f"{path} is truncated or damaged: it does not match its signature. Copy it again, or "
            "delete its [SIGNATURE] section if you edited it on purpose."
        )
