"""Tables of numbers, as programs write them and as spreadsheets save them."""

import difflib
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError, warn
from jmr.io.cells import Line, Sheet, is_value, may_be_value, parse_rows, read_sheet

_SPELLINGS = {
    "µs": "µs μs us usec microsecond microseconds",
    "ms": "ms msec millisecond milliseconds",
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hour hours",
    # A legacy code page turns the degree sign into the replacement character.
    "deg": "deg degs degree degrees grad ° º \N{REPLACEMENT CHARACTER}",
    "rad": "rad rads radian radians",
    "other": "a.u. a.u au % v mv mm mmol/l 1/s s/mm2 s/mm² s/mm^2",
}
_UNITS = {spelling: unit for unit, own in _SPELLINGS.items() for spelling in own.split()}
_NO_UNIT = ("", "-", "–", "—")


@dataclass(frozen=True)
class Table:
    """A sheet's rows of values and the words above them, all without its empty columns."""

    sheet: Sheet
    heading: list[Line]
    """All lines above the rows."""
    names: Line | None
    units: Line | None
    rows: list[Line]

    def numbers(self, *, allow_nan: bool = False) -> Float[np.ndarray, "row column"]:
        return parse_rows(self.rows, self.sheet, allow_nan=allow_nan)


def read_table(
    path: str | Path, kind: str, *, allow_nan: bool = False
) -> Float[np.ndarray, "row column"]:
    """The numbers of a table whose columns go by their order, under any title and header."""
    return split_table(path, kind).numbers(allow_nan=allow_nan)


def split_table(path: str | Path, kind: str) -> Table:
    """A line that might be a damaged row counts as a row, so that it is refused and not skipped."""
    sheet = read_sheet(path, kind)
    lines = sheet.lines
    sound = next((n for n, line in enumerate(lines) if _holds_only_values(line)), len(lines) - 1)
    places = [place for place, cell in enumerate(lines[sound].cells) if cell]
    headers = [n for n in range(sound) if _is_header(lines[n], places, sheet)]
    start = headers[-1] + 1 if headers else 0
    names = units = None
    if headers:
        names = lines[start - 1]
        if start < sound and _is_units_row(lines[start]):
            units, start = lines[start], start + 1
        elif start - 2 in headers and _is_units_row(names):
            names, units = lines[start - 2], names
    else:
        while start < sound and _is_title(lines[start], len(places)):
            start += 1
    return _without_empty_columns(Table(sheet, lines[:start], names, units, lines[start:]))


def read_columns(
    path: str | Path, kind: str, required: tuple[str, ...], optional: tuple[str, ...] = ()
) -> dict[str, Float[np.ndarray, " row"]]:
    """A table of numbers under a header line, which names the columns in any order and case."""
    sheet = read_sheet(path, kind)
    names, lines = _under_header(sheet, required, optional)
    known = [name for name in names if name in (*required, *optional)]
    for number, cells in lines:
        if len(cells) > len(names):
            raise InputError(
                f"Line {number} of the {sheet.where} has {len(cells)} values under {len(names)} "
                "names. Give each column one, with decimals after a point."
            )
    filled = {name for _, cells in lines for name, cell in zip(names, cells, strict=False) if cell}
    for name in sorted(filled - set(known)):
        if meant := difflib.get_close_matches(name, set(optional) - set(known), 1, 0.55):
            raise InputError(f"The {sheet.where} has the column '{name}'. Name it {meant[0]}.")
        warn(f"The column '{name}' of {path} was not used.")
    for name in [name for name in known if name in optional and name not in filled]:
        warn(f"The column '{name}' of {path} is empty, and was not used.")
        known.remove(name)
    places = [names.index(name) for name in known]
    rows = parse_rows([_at(line, places) for line in lines], sheet)
    return dict(zip(known, rows.T, strict=True))


def unit_of(cell: str) -> str | None:
    """The unit that a cell spells, perhaps in brackets."""
    return _UNITS.get(_bare(cell))


def states_unit(cell: str) -> bool:
    return _bare(cell) not in _NO_UNIT


def _under_header(
    sheet: Sheet, required: tuple[str, ...], optional: tuple[str, ...]
) -> tuple[list[str], list[Line]]:
    """The columns' names, and the lines under them and their units."""
    wanted, likeliest, most = (*required, *optional), sheet.lines[0], 0
    for index, header in enumerate(sheet.lines[:-1]):
        if _holds_only_values(header) and sum(map(bool, header.cells)) >= len(required):
            break  # a row, which no header can be below
        below = sheet.lines[index + 1]
        has_units = _is_units_row(below)
        units = (
            _at(below, range(len(header.cells))).cells if has_units else [""] * len(header.cells)
        )
        names = [_name(*pair, wanted) for pair in zip(header.cells, units, strict=True)]
        known = [name for name in names if name in wanted]
        start = index + 1 + has_units
        if set(required) <= set(known) and len(set(known)) == len(known) and sheet.lines[start:]:
            for name, unit in zip(names, units, strict=True):
                if name in wanted:
                    _require_unit(name, unit, below.number, sheet)
            return names, sheet.lines[start:]
        if len(known) > most:
            likeliest, most = header, len(known)
    extra = f", perhaps {' and '.join(optional)}" * bool(optional)
    raise InputError(
        f"Line {likeliest.number} of the {sheet.where} is {' '.join(likeliest.cells)[:60]!r}. "
        f"A line must name the columns {' and '.join(required)}{extra}, each once, above the "
        "numbers."
    )


def _name(cell: str, unit: str, wanted: tuple[str, ...]) -> str:
    """'TR (ms)' is tr_ms, and so is 'TR' above 'ms'."""
    name = "_".join(re.findall(r"[a-z0-9]+", cell.lower().replace("°", " deg")))
    return next(
        (own for own in wanted if states_unit(unit) and own.rpartition("_")[0] == name), name
    )


def _require_unit(name: str, cell: str, line_number: int, sheet: Sheet) -> None:
    """Of a name and a unit that contradict each other, either may be the mistake."""
    unit = unit_of(name.rpartition("_")[2])
    if unit is not None and states_unit(cell) and unit_of(cell) != unit:
        raise InputError(
            f"Line {line_number} of the {sheet.where} gives {cell[:30]!r} as the unit of {name}. "
            f"Write that column in {unit}, and say so there."
        )


def _bare(cell: str) -> str:
    return cell.strip("()[] ").lower().removeprefix("in ")


def _holds_only_values(line: Line) -> bool:
    return all(is_value(cell) for cell in line.cells if cell)


def _is_units_row(line: Line) -> bool:
    return any(map(unit_of, line.cells)) and not any(map(may_be_value, line.cells))


def _is_header(line: Line, places: list[int], sheet: Sheet) -> bool:
    """Whether it has a word above each column. A first one that numbers the rows may lack it."""
    if any(map(may_be_value, line.cells)) or (
        not sheet.delimiter and len(line.cells) > len(places)
    ):
        return False
    return all(_at(line, places[1:] if len(places) > 2 else places).cells)


def _is_title(line: Line, columns: int) -> bool:
    """Whether it starts with a word, and has too few numbers to be the remains of a row."""
    numeric = [may_be_value(cell) for cell in line.cells if cell]
    return not numeric[0] and 2 * sum(numeric) < columns


def _at(line: Line, places: list[int] | range) -> Line:
    return Line(line.number, [line.cells[k] if k < len(line.cells) else "" for k in places])


def _without_empty_columns(table: Table) -> Table:
    rows, sheet = table.rows, table.sheet
    if sheet.delimiter == "\t" and table.names is None:  # several tabs may only align the columns
        return replace(table, rows=[Line(n, list(filter(None, cells))) for n, cells in rows])
    places = sorted({place for _, cells in rows for place, cell in enumerate(cells) if cell})
    if len(rows) == 1 and table.names is None and len(places) <= places[-1] - places[0]:
        warn(f"The one row of the {sheet.where} has an empty cell, which was left out.")
    names, units = (line and _at(line, places) for line in (table.names, table.units))
    rows = [_at(row, [place for place in places if place < len(row.cells)]) for row in rows]
    return replace(table, names=names, units=units, rows=rows)
