"""What the diffusion scans of one protocol share, so that their ODFs can be compared.

A response of each subject's own would scale away a loss of fibres.
"""

import contextlib
import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jmr.cohort.scans import Scan
from jmr.errors import InputError
from jmr.io.files import beside, read_table
from jmr.io.storage.results import whole_record
from jmr.settings.odf import LARGEST_UNWEIGHTED_B, SHELL_GAP_B, OdfSettings

_RESPONSES = {
    "response": "response.txt",
    "gm_response": "response_gm.txt",
    "csf_response": "response_csf.txt",
}
_WEIGHTS = ("horizontal_weight", "isotropic_weight", "angular_weight")
_DECIDING = (
    *("model", "basis", "lmax", "response_form", "penalty", "l2_weight", "guide_weight"),
    *("edge_scale", "negativity_weight", "shells", "b0_threshold", "vector_lengths", "response"),
    *_WEIGHTS,
)
"""The options on which the shared estimates depend."""


def b_values_of(scan: Scan, options: Any) -> np.ndarray | None:
    """None if they cannot be read, which the scan's own fit will then explain."""
    with contextlib.suppress(InputError):
        if path := options.bval or (not options.grad and beside(scan.files[0], ".bval")):
            return read_table(path, "bval file").ravel()
        if path := options.grad or beside(scan.files[0], ".b"):
            return read_table(path, "gradient table", allow_nan=True)[:, -1]
    return None


def is_unweighted(b_values: np.ndarray | None) -> bool:
    """As scans are that are kept for the correction of distortion."""
    return b_values is not None and b_values.max() <= LARGEST_UNWEIGHTED_B


def has_estimates(options: Any) -> bool:
    """Whether a fit with these options estimates a response or a weight."""
    if not isinstance(options, OdfSettings) or options.model == "tensor":
        return False
    lacks_response = options.deconvolves and vars(options)["response"] is None
    return lacks_response or options.chosen_penalty != "l2"


def protocol_name(scan: Scan, b_values: np.ndarray, options: Any) -> str:
    """Its shells and its entity acq, then a digest of the options, as in b1000-2500_3f2a9c."""
    ranked = np.sort(b_values[b_values > LARGEST_UNWEIGHTED_B])
    shells = np.split(ranked, np.flatnonzero(np.diff(ranked) > SHELL_GAP_B) + 1)
    listed = "-".join(f"{50 * round(np.median(shell) / 50)}" for shell in shells)
    deciding = repr([getattr(options, name) for name in _DECIDING])
    digest = hashlib.sha256(deciding.encode(errors="replace")).hexdigest()[:6]
    acquisition = f"acq-{scan.keys.get('acq')}_" * ("acq" in scan.keys)
    return f"{acquisition}b{listed}_{digest}"


def with_estimates_of(pilot: Path, options: Any) -> Any:
    """The options, with the responses and the weights of a result in the place of those unset."""
    record = whole_record(pilot) or {}
    shared = {name: record["summary"].get(name) for name in _WEIGHTS}
    if options.response is None:
        shared |= {
            name: pilot / file for name, file in _RESPONSES.items() if file in record["files"]
        }
        shared["response_form"] = "harmonic"  # the form is that of an estimate, and none is left
    unset = {
        name: value
        for name, value in shared.items()
        if name == "response_form" or getattr(options, name) is None
    }
    return replace(options, **unset)
