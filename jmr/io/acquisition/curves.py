"""A curve over time from a text file, such as an arterial input."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError, warn
from jmr.io.acquisition.frames import FrameSeries
from jmr.io.tables import Table, split_table, states_unit, unit_of

_SECONDS = {"µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_TIME_WORDS = {"t", "time", "times", *_SECONDS}
_COUNT_WORDS = {"frame", "frames", "volume", "index"}
_MOST_OVERHANG = 20  # times the scan's length; a longer curve is probably timed in milliseconds


@dataclass(frozen=True)
class Curve:
    """Values at times that count from the scan's first frame."""

    times_s: Float[np.ndarray, " sample"]
    values: Float[np.ndarray, " sample"]
    is_concentration: bool
    """Whether the header says so. Otherwise the values are of the scan's own kind."""


def read_curve(path: str | Path, series: FrameSeries, chosen: slice = slice(None)) -> Curve:
    """A row or column of values, perhaps under a header and beside rising times or frame numbers.

    Without times there is one value for each frame. Times are in seconds, or in the header's unit.
    They must cover the `chosen` frames.
    """
    written, frames = split_table(path, "curve"), len(series.times_s)
    table = written.numbers()
    if written.names is None and len(table) <= 2 < table.shape[1]:
        table = table.T
    words = [_words_above(written, column) for column in range(table.shape[1])]

    rises = (np.diff(table, axis=0) > 0).all(axis=0) & (len(table) > 1)
    if rises.all():
        raise InputError(f"The curve {path} only rises, like a column of times. Give the values.")
    clocks = [n for n in np.flatnonzero(rises) if _is_clock(table[:, n], words[n], frames)]
    if np.count_nonzero(~rises) != 1 or len(clocks) > 1 or not (clocks or len(table) == frames):
        raise InputError(
            f"The curve {path} has {table.shape[0]}×{table.shape[1]} values, but "
            f"{series.image.path} has {frames} frames. Give one value for each, or one column of "
            "rising times and one of values."
        )
    times_s, column = series.times_s, int(np.argmin(rises))
    if clocks:
        unit_s = _time_unit_s(written, int(clocks[0]))
        times_s = _on_scans_clock(unit_s * table[:, clocks[0]], series, chosen, path)
    return Curve(times_s, table[:, column], "concentration" in words[column])


def _words_above(table: Table, column: int) -> set[str]:
    """Those of a column's name and unit, with each unit in its usual spelling."""
    text = " ".join(line.cells[column] for line in (table.names, table.units) if line)
    return {unit_of(word) or word for word in re.findall(r"[a-zµμ]+", text.lower())}


def _time_unit_s(table: Table, column: int) -> float:
    units = _words_above(table, column) & set(_SECONDS)
    stated = table.units.cells[column] if table.units else ""
    if len(units) > 1 or (states_unit(stated) and unit_of(stated) not in _SECONDS):
        labels = (repr(line.cells[column]) for line in (table.names, table.units) if line)
        raise InputError(
            f"The times of the {table.sheet.where} are headed {' and '.join(labels)}. Give them "
            "one unit, such as s, ms or min."
        )
    return _SECONDS[units.pop()] if units else 1.0


def _is_clock(column: np.ndarray, words: set[str], frames: int) -> bool:
    """Unless a header decides, a column that counts the frames from 0 or 1 holds no times."""
    if words & (_TIME_WORDS | _COUNT_WORDS):
        return bool(words & _TIME_WORDS)
    return not any(np.array_equal(column, first + np.arange(frames)) for first in (0, 1))


def _on_scans_clock(
    times_s: np.ndarray, series: FrameSeries, chosen: slice, path: str | Path
) -> np.ndarray:
    frames_s, gaps_s = series.times_s[chosen], np.diff(series.times_s[chosen])
    if times_s[0] >= series.first_s - gaps_s[0] / 2:
        times_s = times_s - series.first_s
    # A result's aif.tsv has the chosen frames alone, and counts from the first of them.
    for own_s in (series.times_s, frames_s):
        if times_s.shape == own_s.shape and np.allclose(
            times_s, own_s - own_s[0], 0, gaps_s.min() / 20
        ):
            return own_s
    starts_late = times_s[0] > frames_s[0] + np.ptp(frames_s) / 4
    ends_early = times_s[-1] < frames_s[-1] - 1.5 * gaps_s[-1]
    if starts_late or ends_early or np.ptp(times_s) > _MOST_OVERHANG * series.times_s[-1]:
        raise InputError(
            f"The curve {path} runs from {times_s[0]:g} to {times_s[-1]:g} s, but the scan from "
            f"{frames_s[0]:g} to {frames_s[-1]:g} s. Give times in seconds from its first frame."
        )
    warn(f"The curve {path} has times of its own. They were counted from the scan's first frame.")
    return times_s
