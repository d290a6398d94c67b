"""BIDS recordings of the pulse."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError
from jmr.io.acquisition.sidecars import Sidecar, read_sidecar
from jmr.io.cells import Line, parse_rows
from jmr.io.files import require_file
from jmr.io.tables import split_table

_KIND = "pulse recording"
_CARDIAC_NAMES = ("cardiac", "pulse", "ppg", "ecg")


@dataclass(frozen=True)
class CardiacTrace:
    """NaN marks a missing sample. `start_s` counts from the start of the scan's first frame."""

    values: Float[np.ndarray, " sample"]
    sampling_hz: float
    start_s: float


def read_cardiac_trace(path: str | Path) -> CardiacTrace:
    """The cardiac column of a _physio.tsv.gz, as the JSON file beside it describes it."""
    path = require_file(path, _KIND)
    stem = _stem(path)
    if path.suffix.lower() == ".json":
        raise InputError(f"{path} is the sidecar. Give the _physio.tsv.gz file beside it.")
    sidecar = read_sidecar(stem)
    if sidecar.path is None:
        raise InputError(
            f"The {_KIND} {path} has no sidecar. Put SamplingFrequency, StartTime and Columns "
            f"into {stem}.json."
        )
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
    return not set(_CARDIAC_NAMES).isdisjoint(_column_names(read_sidecar(_stem(path))))


def _stem(path: Path) -> str:
    return re.sub(r"(?i)(\.(tsv|csv|txt))?(\.gz)?$", "", str(path), count=1)


def _required(sidecar: Sidecar, key: str) -> float:
    value = sidecar.number(key)
    if value is None:
        raise InputError(f"{sidecar.path} has no {key}, which times the {_KIND}. Add it.")
    return value


def _column_names(sidecar: Sidecar) -> list[str]:
    names = sidecar.fields.get("Columns")
    if not (isinstance(names, list) and names and all(isinstance(name, str) for name in names)):
        raise InputError(
            f'{sidecar.path} has no list of Columns. Add one, such as ["cardiac", "respiratory"].'
        )
    return [name.strip().lower() for name in names]


def _read_samples(path: Path, names: list[str]) -> np.ndarray:
    table = split_table(path, _KIND)
    # BIDS allows no header, but one that agrees with the sidecar is harmless.
    if (header := table.names) and [cell.lower() for cell in header.cells] != names:
        raise InputError(
            f"Line {header.number} of the {_KIND} {path} has {', '.join(map(repr, header.cells))}, "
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
                f"Line {expected} of the {_KIND} {path} holds no sample. "
                "Delete it, or write n/a in each column if a sample is missing there."
            )
    rows = [
        Line(number, ["nan" if cell.lower() == "n/a" else cell for cell in cells])
        for number, cells in table.rows
    ]
    samples = parse_rows(rows, table.sheet, allow_nan=True)
    if samples.shape[1] != len(names):
        raise InputError(
            f"The {_KIND} {path} has {samples.shape[1]} columns, but its sidecar names "
            f"{len(names)}. Correct Columns, and write decimals with a point."
        )
    return samples
