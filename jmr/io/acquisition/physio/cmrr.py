"""Siemens logs that time each sample in ticks, as the sequences of the CMRR write them."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError, warn
from jmr.io.acquisition.physio.trace import KIND, CardiacTrace, elapsed_s, time_of_day
from jmr.io.acquisition.sidecars import read_sidecar
from jmr.io.files import read_text
from jmr.io.images.volumes import Image

_TICK_S = 0.0025  # they count from midnight
_VERSION = "EJA_1"
_LONGEST_GAP_S = 0.1  # logs drop a sample now and then; a longer gap could hide a beat's peak
_LONGEST_LEAD_S = 60.0  # a sidecar's time may be that of the calibration before the first frame
_FIELD = re.compile(r"(?m)^[ \t]*(\w+)[ \t]*=[ \t]*(\S+)")
_SAMPLE = re.compile(r"(\d{1,9})\s+PULS\s+(\d{1,9})((?:\s+\w+_TRIGGER)*)")
_SLICE = re.compile(r"(\d{1,9})\s+\d+\s+(\d{1,9})\s+\d+(?:\s+\d+)?")
_INFO_NAME = re.compile(r"(?i)^(?!\.).*info.*\.log(\.gz)?$")
_CONVERT = "convert the logs to BIDS with dcm2bidsphysio, of the package bidsphysio"


def is_log(text: str) -> bool:
    return re.search(r"(?m)^[ \t]*LogDataType[ \t]*=", text) is not None


def read_log(path: Path, text: str, scan: Image | None) -> CardiacTrace:
    """A _PULS.log, timed by the first slice in the _Info.log beside it."""
    fields = dict(_FIELD.findall(text))
    if (kind := fields.get("LogDataType")) != "PULS":
        raise InputError(
            f"{path} is the Siemens log of {kind}, not of the pulse. Give the _PULS.log of the "
            f"same run, or {_CONVERT}."
        )
    if fields.get("LogVersion") != _VERSION:
        raise InputError(f"{path} does not have the LogVersion {_VERSION}. Try to {_CONVERT}.")
    if not re.fullmatch(r"[1-9]\d?", fields.get("SampleTime", "")) or "UUID" not in fields:
        raise InputError(f"{path} lacks its UUID or a sound SampleTime. Copy it again.")
    info, info_text = _info_log(path, fields["UUID"])
    first_s, frames = _first_slice_and_frames(info, info_text)
    if scan is not None:
        _compare_with_scan(info, first_s, frames, scan)
    times_s, values = _samples(path, text, first_s)
    return _evenly_sampled(times_s, values, _TICK_S * int(fields["SampleTime"]))


def _rows(path: Path, text: str, row: re.Pattern[str]) -> list[tuple[str, ...]]:
    """Lines that begin with a digit are rows. Each has its own time, so none can shift another."""
    rows = []
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if found := row.fullmatch(line):
            rows.append(found.groups())
        elif line[:1].isdecimal():
            raise InputError(
                f"Line {number} of the Siemens log {path} is {line[:60]!r}, which is no row of "
                "such a log. Copy the file again."
            )
    if len(rows) < 2:
        raise InputError(f"The Siemens log {path} has fewer than two rows. Copy it again.")
    return rows


def _info_log(path: Path, uuid: str) -> tuple[Path, str]:
    """That with the same UUID, whatever else of its name was changed."""
    usual = path.name.replace("_PULS", "_Info")
    named = [own for own in path.parent.iterdir() if _INFO_NAME.search(own.name)]
    # The likeliest comes first, since each that is opened becomes an input of the result.
    for info in sorted(named, key=lambda own: (own.name != usual, own.name)):
        text = read_text(info, f"log of the slices for the {KIND}")
        fields = dict(_FIELD.findall(text))
        if (fields.get("LogDataType"), fields.get("UUID")) == ("ACQUISITION_INFO", uuid):
            return info, text
    raise InputError(
        f"{path} is timed by the _Info.log of its run, which has the UUID {uuid}. Put that beside "
        "it. If it is in a DICOM file, convert that to BIDS with dcm2bidsphysio, of the package "
        "bidsphysio."
    )


def _first_slice_and_frames(info: Path, text: str) -> tuple[float, int]:
    """The time of day at which the scan began, and its number of whole frames."""
    volumes, ticks = np.array(_rows(info, text, _SLICE), np.int64).T
    numbers, slices = np.unique(volumes, return_counts=True)
    if not np.array_equal(numbers, np.arange(len(numbers))) or np.any(slices[:-1] != slices.max()):
        raise InputError(f"{info} lacks some slices of its volumes. Copy it again.")
    first_s = _TICK_S * ticks[volumes == 0]
    # A scan that was stopped lists a part of its last frame, and NumVolumes as it was planned.
    frames = int(np.count_nonzero(slices == slices.max()))
    return float(first_s[elapsed_s(first_s, first_s[0]).argmin()]), frames


def _compare_with_scan(info: Path, first_s: float, frames: int, scan: Image) -> None:
    if frames != scan.data.shape[3]:
        raise InputError(
            f"{info} lists {frames} frames, but {scan.path} has {scan.data.shape[3]}, so the time "
            "of its first is unknown. Give the whole scan of that run, and choose frames with "
            f"--frames. Or {_CONVERT}, and correct StartTime."
        )
    stated_s = read_sidecar(scan.path).time_stamp_s("AcquisitionTime")
    if stated_s is not None and abs(elapsed_s(first_s, stated_s)) > _LONGEST_LEAD_S:
        warn(
            f"{info} begins at {time_of_day(first_s)}, but {scan.path} at "
            f"{time_of_day(stated_s)}. Check that both are of one run."
        )


def _samples(
    path: Path, text: str, first_s: float
) -> tuple[Float[np.ndarray, " sample"], Float[np.ndarray, " sample"]]:
    """A row that marks a trigger may hold a filler instead of a sample, so those are left out."""
    rows = [(tick, value) for tick, value, triggers in _rows(path, text, _SAMPLE) if not triggers]
    ticks, values = np.array(rows, np.float64).reshape(-1, 2).T
    times_s = elapsed_s(_TICK_S * ticks, first_s)
    if len(times_s) < 2 or np.any(np.diff(times_s) < -_LONGEST_GAP_S):
        raise InputError(f"The ticks in the Siemens log {path} do not rise. Copy it again.")
    times_s, order = np.unique(times_s, return_index=True)
    return times_s, values[order]


def _evenly_sampled(
    times_s: Float[np.ndarray, " sample"], values: Float[np.ndarray, " sample"], step_s: float
) -> CardiacTrace:
    even_s = times_s[0] + step_s * np.arange(round(np.ptp(times_s) / step_s) + 1)
    even = np.interp(even_s, times_s, values)
    for before in np.flatnonzero(np.diff(times_s) > _LONGEST_GAP_S):
        edges_s = times_s[before] + _TICK_S / 2, times_s[before + 1] - _TICK_S / 2
        even[slice(*np.searchsorted(even_s, edges_s))] = np.nan
    return CardiacTrace(even, 1 / step_s, float(even_s[0]))
