"""The door that every input file comes in by."""

import codecs
import contextlib
import difflib
import gzip
import hashlib
import math
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError, warn
from jmr.io.bids import companions

_LARGEST_TEXT_BYTES = 256 * 2**20
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_IMAGE_SUFFIX = re.compile(r"(?i)\.((nii|hdr|img|mif)(\.gz)?|npy|npz|mat)$")
_COMMENT = re.compile(r"#(?!N/A|DIV/0!|NAME\?|[A-Z]+!).*")  # but not a spreadsheet's error
_opened: ContextVar[list[Path] | None] = ContextVar("opened", default=None)


@contextlib.contextmanager
def recording_inputs() -> Iterator[list[Path]]:
    """Collect every file that is read within the block, sidecars included."""
    opened: list[Path] = []
    token = _opened.set(opened)
    try:
        yield opened
    finally:
        _opened.reset(token)


def require_file(path: str | Path, kind: str) -> Path:
    """The path of a readable, non-empty file, which a message would call a `kind`."""
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the {kind} itself.")
        with path.open("rb") as file:
            if not file.read(1):
                raise InputError(f"The {kind} {path} is empty. Copy or export it again.")
    except FileNotFoundError:
        raise InputError(f"The {kind} {path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"The {kind} {path} cannot be read: {error.strerror}.") from None
    if (opened := _opened.get()) is not None and path not in opened:
        opened.append(path)
    return path


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises over a damaged file into one message."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # nibabel, gzip, zlib and h5py share no base class
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path} is damaged or is no {kind} ({cause}). Copy or convert it again."
        ) from error


def is_image(path: str | Path) -> bool:
    return _IMAGE_SUFFIX.search(str(path)) is not None


def beside(image: str | Path, suffix: str) -> Path | None:
    """The nearest file with this suffix that describes an image, if there is one."""
    return next(reversed(companions(image, suffix)), None)


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_text(path: str | Path, kind: str, *, exact: bool = False) -> str:
    """A text file in UTF-8, UTF-16 or UTF-32, with any line ending, perhaps gzipped.

    Unless the text must be `exact`, a legacy code page costs only the letters beyond ASCII.
    """
    path = require_file(path, kind)
    with (
        reading(path, kind),
        (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file,
    ):
        raw = file.read(_LARGEST_TEXT_BYTES + 1)
    if len(raw) > _LARGEST_TEXT_BYTES:
        raise InputError(f"{path} is too large to be a {kind}. Check the path.")
    marked = (name for mark, name in _MARKED_ENCODINGS.items() if raw.startswith(mark))
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    unmarked = {(True, False): "utf-16-be", (False, True): "utf-16-le"}.get(
        (raw[:1] == b"\0", raw[1:2] == b"\0")
    )
    try:
        text = raw.decode(next(marked, unmarked or "utf-8-sig"), "strict" if exact else "replace")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"The {kind} {path} is not text in a known encoding. Save it as UTF-8.")
    return re.sub(r"\r\n?", "\n", text)


def content_lines(path: str | Path, kind: str) -> list[tuple[int, list[str]]]:
    """Line numbers and cells of a table, without blank lines and `#` comments."""
    lines, delimiter = [], None
    for number, line in enumerate(read_text(path, kind).split("\n"), start=1):
        line = _COMMENT.sub("", line).replace("\N{MINUS SIGN}", "-").replace('"', "")
        if not (line := line.strip().rstrip(",; \t")):
            continue
        if not lines and re.match(r"(?i)(?!nan|inf)[a-z]", line):
            # Under a header, cells may hold blanks, so only its own delimiter counts.
            delimiter = next((mark for mark in ";,\t" if mark in line), None)
        if delimiter is not None:
            lines.append((number, [cell.strip() for cell in line.split(delimiter)]))
            continue
        # In "0,5 0,7" the commas cannot be what separates the columns.
        if re.search(r"\d,\d", line) and re.search(r"[^,\s](\s+[^,\s]|\s*;)", line):
            raise InputError(
                f"Line {number} of the {kind} {path} has commas within numbers. "
                "Write decimals with a point, and no thousands separator."
            )
        lines.append((number, re.split(r"\s*[,;]\s*|\s+", line)))
    if not lines:
        raise InputError(f"The {kind} {path} holds no numbers. Export it again.")
    return lines


def parse_rows(
    lines: list[tuple[int, list[str]]], where: str, *, allow_nan: bool = False
) -> Float[np.ndarray, "row column"]:
    """The numbers in `content_lines`, whose rows must be equally long."""
    rows = []
    for number, cells in lines:
        if len(cells) != len(lines[0][1]):
            raise InputError(
                f"Line {number} of the {where} has {len(cells)} values, but line {lines[0][0]} "
                f"has {len(lines[0][1])}. Give every line the same number."
            )
        rows.append([_parse_number(cell) for cell in cells])
        for cell, value in zip(cells, rows[-1], strict=True):
            if math.isinf(value) or (math.isnan(value) and not allow_nan):
                raise InputError(
                    f"Line {number} of the {where} has {cell[:30]!r} where a finite number "
                    "belongs. Write decimals with a point, and start comments with #."
                )
    return np.array(rows)


def _parse_number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.inf


def read_table(
    path: str | Path, kind: str, *, allow_nan: bool = False
) -> Float[np.ndarray, "row column"]:
    """Numbers separated by blanks, commas or semicolons."""
    return parse_rows(content_lines(path, kind), f"{kind} {path}", allow_nan=allow_nan)


def read_columns(
    path: str | Path, kind: str, required: tuple[str, ...], optional: tuple[str, ...] = ()
) -> dict[str, Float[np.ndarray, " row"]]:
    """A table of numbers under a header line, which names the columns in any order and case."""
    (number, header), *lines = content_lines(path, kind)
    names = ["_".join(re.findall(r"[a-z0-9]+", name.lower())) for name in header]
    known = [name for name in names if name in (*required, *optional)]
    if not set(required) <= set(known) or len(set(known)) < len(known) or not lines:
        extra = f", perhaps {' and '.join(optional)}" * bool(optional)
        raise InputError(
            f"Line {number} of the {kind} {path} is {' '.join(header)[:60]!r}. It must name the "
            f"columns {' and '.join(required)}{extra}, each once, above the numbers."
        )
    for name in sorted(set(names) - set(known)):
        if meant := difflib.get_close_matches(name, set(optional) - set(known), 1, 0.55):
            raise InputError(f"The {kind} {path} has the column '{name}'. Name it {meant[0]}.")
        warn(f"The column '{name}' of {path} was not used.")
    places = [names.index(name) for name in known]
    for number, cells in lines:
        if not max(places) < len(cells) <= len(names):
            raise InputError(
                f"Line {number} of the {kind} {path} has {len(cells)} values under {len(names)} "
                "names. Give each column one, with decimals after a point."
            )
    rows = parse_rows([(n, [cells[k] for k in places]) for n, cells in lines], f"{kind} {path}")
    return dict(zip(known, rows.T, strict=True))


def format_table(rows: np.ndarray) -> str:
    return "".join(" ".join(f"{value:.9g}" for value in row) + "\n" for row in np.atleast_2d(rows))


def format_tsv(columns: Mapping[str, Iterable], digits: int = 7) -> str:
    """A table under a header line, with this many significant digits."""
    rows = (list(columns), *zip(*columns.values(), strict=True))
    return "".join("\t".join(_tsv_cell(value, digits) for value in row) + "\n" for row in rows)


def _tsv_cell(value: object, digits: int) -> str:
    """Text can neither break out of its cell nor be run as a spreadsheet's formula."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return str(value) if isinstance(value, numbers.Integral) else f"{value:.{digits}g}"
    text = "n/a" if value is None else " ".join(str(value).split())
    return f"'{text}" if text.startswith(("=", "+", "-", "@", '"')) else text
