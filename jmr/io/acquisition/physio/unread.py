"""Logs whose samples cannot be tied to the first frame without a guess, and what converts them."""

import re
from pathlib import Path

from jmr.errors import InputError

PHYSIO_TOOLBOX = "the PhysIO toolbox of TAPAS"
_DICOM_MARK = slice(128, 132)
_HEAD_CHARACTERS = 4000  # longer than any log's header
_BY_NAME = {
    r"(PPG|RESP|ECG)\d?(Data|Trig)": "GE",
    r"SCANPHYSLOG": "Philips",
    r"(_(PULS|RESP|ECG|EXT|Info)\.log|\.(puls|resp|ecg|ext))(\.gz)?$": "Siemens",
}
_BY_CONTENT = {
    r"(?im)^\W*v1raw\W+v2raw\b": "Philips",
    r"(?i)\b\w*time_tics\b": "Siemens",
}
_REFUSALS = {
    "GE": (
        "is a GE log, which holds no times. Convert its PPGData file to BIDS with phys2bids, and "
        "check that StartTime allows for any dummy frames."
    ),
    "Philips": (
        "is a Philips log, which gives neither its sampling rate nor the time of the first frame. "
        f"Convert it to BIDS with scanphyslog2bids or {PHYSIO_TOOLBOX}."
    ),
    "Siemens": (
        "seems to be a Siemens log, but lacks the header of a _PULS.log or a .puls. Give the file "
        f"as the scanner wrote it, or convert it to BIDS with {PHYSIO_TOOLBOX}."
    ),
}


def refuse_binary_log(path: Path) -> None:
    with path.open("rb") as file:
        is_marked = file.read(_DICOM_MARK.stop)[_DICOM_MARK] == b"DICM"
    if is_marked or path.suffix.lower() in (".dcm", ".ima"):
        raise InputError(
            f"{path} is DICOM. If it is a Siemens PhysioLog, convert it to BIDS with "
            "dcm2bidsphysio, of the package bidsphysio."
        )
    if path.suffix.lower() == ".acq":
        raise InputError(f"{path} is a file of AcqKnowledge. Convert it to BIDS with phys2bids.")


def refuse_text_log(path: Path, text: str) -> None:
    head = text[:_HEAD_CHARACTERS]
    makers = [maker for mark, maker in _BY_CONTENT.items() if re.search(mark, head)]
    makers += [maker for mark, maker in _BY_NAME.items() if re.search(mark, path.name, re.I)]
    if makers:
        raise InputError(f"{path} {_REFUSALS[makers[0]]}")
