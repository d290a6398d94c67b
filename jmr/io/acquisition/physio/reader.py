"""The choice of a reader for a pulse recording."""

from pathlib import Path

from jmr.errors import InputError
from jmr.io.acquisition.physio import bids, cmrr, pmu, unread
from jmr.io.acquisition.physio.trace import KIND, CardiacTrace
from jmr.io.files import read_text, require_file
from jmr.io.images.volumes import Image


def read_cardiac_trace(path: str | Path, scan: Image | None = None) -> CardiacTrace:
    """The pulse in a BIDS _physio.tsv.gz, or in a Siemens _PULS.log or .puls.

    `scan` is the whole series that it belongs to. A .puls is timed by that scan's sidecar, and a
    _PULS.log is checked against it. Other logs are refused with the name of their converter.
    """
    path = require_file(path, KIND)
    if path.suffix.lower() == ".json":
        raise InputError(f"{path} is the sidecar. Give the _physio.tsv.gz file beside it.")
    if not bids.is_described(path):
        unread.refuse_binary_log(path)
        text = read_text(path, KIND)
        if cmrr.is_log(text):
            return cmrr.read_log(path, text, scan)
        if pmu.is_log(text):
            return pmu.read_log(path, text, scan)
        unread.refuse_text_log(path, text)
    return bids.read_recording(path)
