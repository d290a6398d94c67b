"""Pulse sequences of fingerprinting scans."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from jmr.errors import InputError
from jmr.io.acquisition.sidecars import read_sidecar
from jmr.io.tables import read_columns


def read_sequence(path: str | Path) -> dict[str, Float[np.ndarray, " pulse"]]:
    """The columns flip_deg, tr_ms and, where present, te_ms and phase_deg."""
    columns = read_columns(path, "sequence", ("flip_deg", "tr_ms"), ("te_ms", "phase_deg"))
    flip_deg, tr_ms = np.abs(columns["flip_deg"]), columns["tr_ms"]
    te_ms = columns.get("te_ms", np.zeros(1))
    faults = {
        "flip angles above 180°": flip_deg.max() > 180,
        "no flip angle above 3.2°, as if they were radians": flip_deg.max() <= 3.2,
        "repetition times outside 0.5 to 60,000 ms": tr_ms.min() < 0.5 or tr_ms.max() > 6e4,
        "echo times outside their repetition": ((te_ms < 0) | (te_ms > tr_ms)).any(),
    }
    for fault, present in faults.items():
        if present:
            raise InputError(f"The sequence {path} has {fault}. Write degrees and milliseconds.")
    return columns


def read_inversion_time_ms(image: str | Path, given_ms: float | None = None) -> float | None:
    """The given time, else the sidecar's, else None."""
    if given_ms is not None:
        return given_ms
    sidecar = read_sidecar(image)
    time_s = sidecar.number("InversionTime")
    if time_s is not None and not 0 <= time_s < 10:
        raise InputError(f"InversionTime in {sidecar.path} is {time_s:g}. Write it in seconds.")
    return None if time_s is None else 1000 * time_s
