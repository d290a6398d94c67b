"""Logs of Siemens's physiological monitoring unit (PMU): one stream of samples, and its times."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError
from jmr.io.acquisition.physio.trace import CardiacTrace, elapsed_s, time_of_day
from jmr.io.acquisition.physio.unread import PHYSIO_TOOLBOX
from jmr.io.acquisition.sidecars import read_sidecar
from jmr.io.images.volumes import Image

_HEADER_VALUES = 4
_BREATHING_GATE = ["20", "2"]  # the end of the header in a .resp, which may say no more than that
_TRIGGERS = (5000, 6000)  # they stand between the samples, and take no time
_LARGEST_SAMPLE = 4095
_COMMENT = re.compile(r"\b5002\b.*?\b6002\b", re.S)
_END = re.compile(r"\b5003\b")
_SIGNAL = re.compile(r"LOGVERSION_([A-Z]+)|Logging ([A-Z]+) signal")
_SIBLINGS = (".resp", ".ecg", ".ext", ".ext2")
_SAMPLING_HZ = (50, 200, 400)
_SLACK_S, _DRIFT = 0.2, 5e-4
"""By which the samples may miss the log's duration. The PMU's clock is not the scanner's."""
_CONVERT = f"convert it to BIDS with {PHYSIO_TOOLBOX}"


def is_log(text: str) -> bool:
    return "LogStartMDHTime" in text or re.match(r"\s*(\d+ +){4,5}5002 +(?i:log)", text) is not None


def read_log(path: Path, text: str, scan: Image | None) -> CardiacTrace:
    """A .puls, timed by the scanner's clock (MDH), which AcquisitionTime also follows."""
    _require_pulse(path, text)
    start_s, stop_s = (_stamp_s(path, text, f"Log{end}MDHTime") for end in ("Start", "Stop"))
    values, duration_s = _samples(path, text), float(elapsed_s(stop_s, start_s))
    misses_s = [abs((len(values) - 1) / rate_hz - duration_s) for rate_hz in _SAMPLING_HZ]
    if duration_s <= 0 or min(misses_s) > _SLACK_S + _DRIFT * duration_s:
        raise InputError(
            f"The Siemens log {path} has {len(values):,} samples in {duration_s:.2f} s, which fits "
            f"none of the rates {', '.join(map(str, _SAMPLING_HZ))} Hz. Some were lost, so the "
            f"others cannot be timed. Leave out --physio, or {_CONVERT}."
        )
    first_frame_s = _first_frame_s(path, scan)
    lead_s = float(elapsed_s(first_frame_s, start_s))
    if not 0 <= lead_s < duration_s:
        raise InputError(
            f"The Siemens log {path} runs from {time_of_day(start_s)} to {time_of_day(stop_s)}, "
            f"but the scan's AcquisitionTime is {time_of_day(first_frame_s)}. Give the log of "
            f"that run. If the clocks differ, {_CONVERT}."
        )
    return CardiacTrace(values, (len(values) - 1) / duration_s, -lead_s)


def _require_pulse(path: Path, text: str) -> None:
    if stated := _SIGNAL.search(text):
        is_pulse = (stated[1] or stated[2]).startswith("PULS")
    else:
        gate = text.split(maxsplit=_HEADER_VALUES)[2:_HEADER_VALUES]
        is_pulse = gate != _BREATHING_GATE and not {*map(str.lower, path.suffixes)} & {*_SIBLINGS}
    if not is_pulse:
        raise InputError(
            f"{path} is a Siemens log, but not that of the pulse. Give the .puls of the same run. "
            f"To use an ECG, {_CONVERT}."
        )


def _stamp_s(path: Path, text: str, key: str) -> float:
    stamps_ms = re.findall(rf"{key}:[ \t]*(\d{{1,8}})\s", text)
    if len(stamps_ms) != 1:
        raise InputError(
            f"The Siemens log {path} has {len(stamps_ms)} lines with {key} and its time, and "
            "needs one. It was cut short or edited. Copy it again."
        )
    return int(stamps_ms[0]) / 1000


def _samples(path: Path, text: str) -> Float[np.ndarray, " sample"]:
    """Those before a comment count too: in measured logs, only all of them fill the duration."""
    stream, *footer = _END.split(_COMMENT.sub(" ", text), maxsplit=1)
    words = stream.split()
    odd = next((word for word in words if not _is_value(word)), None)
    if odd is not None or not footer:
        cause = "has no end mark" if odd is None else f"has {odd[:20]!r} among its samples"
        raise InputError(f"The Siemens log {path} {cause}. Copy it again, or {_CONVERT}.")
    values = np.array(words[_HEADER_VALUES:], np.float64)
    return values[~np.isin(values, _TRIGGERS)]


def _is_value(word: str) -> bool:
    if not (word.isascii() and word.isdecimal() and len(word) <= 4):
        return False
    return int(word) <= _LARGEST_SAMPLE or int(word) in _TRIGGERS


def _first_frame_s(path: Path, scan: Image | None) -> float:
    stamp_s = None if scan is None else read_sidecar(scan.path).time_stamp_s("AcquisitionTime")
    if stamp_s is None:
        raise InputError(
            f"The Siemens log {path} is timed by the clock, so it needs AcquisitionTime in the "
            f"scan's sidecar, as dcm2niix writes it. Add that, or {_CONVERT}."
        )
    return stamp_s
