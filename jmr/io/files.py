"""The door that every input file comes in by."""

import codecs
import contextlib
import gzip
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path

import numpy as np

from jmr.errors import InputError
from jmr.io.bids import companions

_LARGEST_TEXT_BYTES = 256 * 2**20
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_IMAGE_SUFFIX = re.compile(r"(?i)\.((nii|hdr|img|mif)(\.gz)?|mih|npy|npz|mat)$")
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
