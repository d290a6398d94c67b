"""BIDS recordings of the pulse."""

import re
from pathlib import Path

import numpy as np

from jmr.errors import InputError
from jmr.io.acquisition.physio.trace import KIND, CardiacTrace
from jmr.io.acquisition.sidecars import Sidecar, read_sidecar
from jmr.io.cells import Line, parse_rows
from jmr.io.tables import split_table

_CARDIAC_NAMES = ("cardiac", "pulse", "ppg", "ecg")


def read_recording(path: Path) -> CardiacTrace:
    """The cardiac column of a _physio.tsv.gz, as the JSON file beside it describes it."""
    sidecar = _sidecar(path)
    sampling_hz, start_s = _required(sidecar, "SamplingFrequency"), _required(sidecar, "StartTime")
    if sampling_hz <= 0:
        raise InputError(f"SamplingFrequency in {sidecar.path} is {sampling_hz:g}. Give it in Hz.")
    names = _column_names(sidecar)
    cardiac = next((name for name in _CARDIAC_NAMES if name in names), None)
    if cardiac is None or names.count(cardiac) > 1:
        raise InputError(
            f"Columns in {sidecar.path} lists {', '.join(names)}. "
            "Name the one column that holds the pulse 'cardiac'."
        )
    return CardiacTrace(_read_samples(path, names)[:, names.index(cardiac)], sampling_hz, start_s)


def has_cardiac_column(path: Path) -> bool:
    return not set(_CARDIAC_NAMES).isdisjoint(_column_names(_sidecar(path)))


def is_described(path: Path) -> bool:
    return "Columns" in read_sidecar(_stem(path)).fields


def _sidecar(path: Path) -> Sidecar:
    sidecar = read_sidecar(stem := _stem(path))
    if sidecar.path is None:
        raise InputError(
            f"The {KIND} {path} has no sidecar. Put SamplingFrequency, StartTime and Columns "
            f"into {stem}.json. If it is a GE scanner's log, convert it with phys2bids."
        )
    return sidecar


def _stem(path: Path) -> str:
    return re.sub(r"(?i)(\.(tsv|csv|txt))?(\.gz)?$", "", str(path), count=1)


def _required(sidecar: Sidecar, key: str) -> float:
    value = sidecar.number(key)
    if value is None:
        raise InputError(f"{sidecar.path} has no {key}, which times the {KIND}. Add it.")
    return value


def _column_names(sidecar: Sidecar) -> list[str]:
    names = sidecar.fields.get("Columns")
    if not (isinstance(names, list) and names and all(isinstance(name, str) for name in names)):
        raise InputError(
            f'{sidecar.path} has no list of Columns. Add one, such as ["cardiac", "respiratory"].'
        )
    return [name.strip().lower() for name in names]


def _read_samples(path: Path, names: list[str]) -> np.ndarray:
    table = split_table(path, KIND)
    # BIDS allows no header, but one that agrees with the sidecar is harmless.
    if (header := table.names) and [cell.lower() for cell in header.cells] != names:
        raise InputError(
            f"Line {header.number} of the {KIND} {path} has {', '.join(map(repr, header.cells))}, "
            f"but its sidecar names {', '.join(names)}. Correct one of them."
        )
    if header:
        first = table.heading[-1].number + 1
    else:  # an empty line may set off a title
        first = table.rows[0].number if table.heading else table.sheet.first_line
    # Rows carry no times, so one that is missing would shift all that follow.
    for expected, row in enumerate(table.rows, start=first):
        if row.number != expected:
            raise InputError(
                f"Line {expected} of the {KIND} {path} holds no sample. "
                "Delete it, or write n/a in each column if a sample is missing there."
            )
    rows = [
        Line(number, ["nan" if cell.lower() == "n/a" else cell for cell in cells])
        for number, cells in table.rows
    ]
    samples = parse_rows(rows, table.sheet, allow_nan=True)
    if samples.shape[1] != len(names):
        raise InputError(
            f"The {KIND} {path} has {samples.shape[1]} columns, but its sidecar names "
            f"{len(names)}. Correct Columns, and write decimals with a point."
        )
    return samples
