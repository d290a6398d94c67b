"""From the text of a table to its cells, and from cells to numbers, in any locale's spelling."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError, warn
from jmr.io.files import read_text

_ERROR = r"N/A|DIV/0!|NAME\?|[A-Z]+!"
_COMMENT = re.compile(rf"#(?!{_ERROR}).*")  # but not a spreadsheet's error
_STATED_DELIMITER = re.compile(r'(?i)"?sep=([^\w"])[",;\s]*')
_VALUE = re.compile(
    rf"(?i)[-+]?([.,]?\d+([.,'’\xa0\u202f]\d*)*(e[-+]?\d+)?|nan|inf)|n/a|#({_ERROR})"
)
_NUMERIC_START = re.compile(r"(?!1/[a-z])[-+]?[.,]?\d")  # but not a unit such as 1/s
_SEVERAL = re.compile(r"[;\t]|,(?!\d+([eE][-+]?\d+)?$)|\d +[-+.\d]")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# Between blanks, a name keeps its unit in brackets, and a number the no-break space of thousands.
_WORD = re.compile(r"[A-Za-z]\w*\s+[(\[][^\s)\]]*[)\]]|(?:\S|(?<=\d)[\xa0\u202f](?=\d{3}\b))+")
_DELIMITERS = (";", "\t", ",", None)  # the first wins a tie, and None stands for blanks
_LINES_SAMPLED = 50  # from the end, where there are no titles


class Line(NamedTuple):
    number: int
    cells: list[str]
    """Without the empty ones at its end."""


class Sheet(NamedTuple):
    """The lines of a file that are neither blank nor comments."""

    where: str
    """The file, as a message names it after 'the'."""
    lines: list[Line]
    delimiter: str | None
    first_line: int
    """The number of the first line after any `sep=`."""


def read_sheet(path: str | Path, kind: str) -> Sheet:
    texts = read_text(path, kind).replace("\N{MINUS SIGN}", "-").split("\n")
    stated = _STATED_DELIMITER.fullmatch(texts[0])
    first_line = 2 if stated else 1
    numbered = enumerate((_COMMENT.sub("", text) for text in texts[first_line - 1 :]), first_line)
    filled = [(number, text) for number, text in numbered if text.strip('",; \t')]
    if stated and stated[1] != " ":
        delimiter = stated[1]
    else:
        delimiter = _delimiter([text for _, text in filled[-_LINES_SAMPLED:]])
    lines = [Line(number, cells) for number, text in filled if (cells := _split(text, delimiter))]
    if not lines:
        raise InputError(f"The {kind} {path} holds no numbers. Export it again.")
    return Sheet(f"{kind} {path}", lines, delimiter, first_line)


def is_value(cell: str) -> bool:
    """Whether a cell is a number in some spelling, or the mark of a missing one."""
    return _VALUE.fullmatch(cell) is not None


def may_be_value(cell: str) -> bool:
    """Whether a cell is a value, or what a slip of the hand makes of one."""
    return is_value(cell) or _NUMERIC_START.match(cell) is not None


def _split(text: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        text = re.sub(r"(?<!\d),|,(?!\d)", " ", text.replace('"', "").rstrip("; \t"))
        return _WORD.findall(text)
    if delimiter == "," and text.count(",") > 1:  # MATLAB ends rows with a semicolon
        text = text.rstrip("; \t")
    parts = text.split('"')
    parts[::2] = [unquoted.replace(delimiter, "\0") for unquoted in parts[::2]]
    cells = [cell.strip() for cell in "".join(parts).split("\0")]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(texts: list[str]) -> str | None:
    """The mark that sets most values apart."""
    counts = {mark: sum(_values_found(text, mark) for text in texts) for mark in _DELIMITERS}
    if any(counts.values()):
        return max(counts, key=counts.__getitem__)
    return next((mark for mark in ";\t," if texts and mark in texts[-1]), None)


def _values_found(text: str, delimiter: str | None) -> int:
    """Zero if the delimiter is absent, or leaves several numbers in one cell."""
    cells = _split(text, delimiter)
    if delimiter is None:  # titles hold blanks, and may hold numbers too
        is_split = bool(cells) and is_value(cells[0]) and ";" not in "".join(cells)
    else:
        joined = [cell for cell in cells if may_be_value(cell) and _SEVERAL.search(cell)]
        is_split = delimiter in text and not joined
    return sum(map(is_value, cells)) if is_split else 0


def parse_rows(
    rows: list[Line], sheet: Sheet, *, allow_nan: bool = False
) -> Float[np.ndarray, "row column"]:
    """The numbers in some of a sheet's lines, which must be equally long."""
    _check_decimal_marks(rows, sheet)
    first, parsed = rows[0], []
    for number, cells in rows:
        if len(cells) != len(first.cells):
            raise InputError(
                f"Line {number} of the {sheet.where} has {len(cells)} values, but line "
                f"{first.number} has {len(first.cells)}. Give every line the same number."
            )
        parsed.append([_parse_number(cell) for cell in cells])
        for cell, value in zip(cells, parsed[-1], strict=True):
            if math.isinf(value) or (math.isnan(value) and not allow_nan):
                raise InputError(
                    f"Line {number} of the {sheet.where} has {cell[:30]!r} where a finite number "
                    "belongs. Write it without a unit or a thousands separator, and start comments "
                    "with #."
                )
    return np.array(parsed)


def _parse_number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.inf


def _check_decimal_marks(rows: list[Line], sheet: Sheet) -> None:
    """A comma is a decimal one only in a table without points, where one can be nothing else."""

    def holding(mark: str) -> list[tuple[int, str]]:
        marked = ((number, cell) for number, cells in rows for cell in cells if mark in cell)
        return [(number, cell) for number, cell in marked if _parse_number(cell) < math.inf]

    def may_be_thousands(found: list[tuple[int, str]]) -> bool:
        return bool(found) and all(_THOUSANDS.fullmatch(cell) for _, cell in found)

    if commas := holding(","):
        start = f"Line {commas[0][0]} of the {sheet.where} has {commas[0][1][:30]!r}"
        remedy = "Write decimals with a point, and no thousands separator."
        if sheet.delimiter is None:
            raise InputError(f"{start}, but no semicolons or tabs between its columns. {remedy}")
        if points := holding("."):
            raise InputError(
                f"{start}, but line {points[0][0]} has {points[0][1][:30]!r}. {remedy}"
            )
        if may_be_thousands(commas):
            raise InputError(f"{start}, whose comma may mark decimals or thousands. {remedy}")
    # Semicolons come from the locales that put a point between thousands.
    elif sheet.delimiter == ";" and may_be_thousands(points := holding(".")):
        warn(
            f"Line {points[0][0]} of the {sheet.where} has {points[0][1]!r}. Its point was taken "
            "to mark decimals, and not thousands."
        )
