"""What the diffusion scans of one protocol share, so that their ODFs can be compared.

A response of each subject's own would scale away a loss of fibres.
"""

import hashlib
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jmr.cohort.scans import Scan
from jmr.io.acquisition.gradients import on_shell, read_b_values
from jmr.io.images.volumes import read_placement
from jmr.io.storage.results import whole_record
from jmr.settings.odf import OdfSettings
from jmr.settings.weighting import find_shells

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
_SAME_VOXEL_SIZE = 0.05  # relative difference
_NAME = re.compile(r"(?:acq-([^_]+)_)?b(\d+(?:-\d+)*)_(\d+(?:\.\d+)?)mm_(\w+)")


@dataclass(frozen=True)
class Protocol:
    """The number of directions is no part of it, since quality control drops some from a scan."""

    acquisition: str | None
    """The entity acq."""
    shells: tuple[int, ...]
    voxel_size_mm: float
    """The side of a cube with a voxel's volume."""
    digest: str
    """Of the options."""

    @property
    def name(self) -> str:
        """As in acq-fast_b1000-2500_2mm_3f2a9c."""
        acquisition = "" if self.acquisition is None else f"acq-{self.acquisition}_"
        shells = "-".join(map(str, self.shells))
        return f"{acquisition}b{shells}_{self.voxel_size_mm:g}mm_{self.digest}"

    def matches(self, other: "Protocol") -> bool:
        """Scanners write slightly different b-values for each subject."""
        pairs = on_shell(np.array(self.shells), np.array(other.shells))
        return (
            (self.acquisition, self.digest) == (other.acquisition, other.digest)
            and np.array_equal(pairs, np.eye(len(self.shells)))
            and abs(self.voxel_size_mm / other.voxel_size_mm - 1) <= _SAME_VOXEL_SIZE
        )


def protocol_of(scan: Scan, options: Any) -> Protocol | None:
    """None if no volume is weighted, as in scans that are kept to correct distortion."""
    _, shells = find_shells(read_b_values(scan.files[0], options.bval, options.grad))
    if not len(shells):
        return None
    size_mm = np.cbrt(read_placement(scan.files[0]).voxel_size_mm.prod())
    deciding = repr([getattr(options, name) for name in _DECIDING])
    return Protocol(
        acquisition=scan.keys.get("acq"),
        shells=tuple(int(b_value) for b_value in shells.round(-1)),
        voxel_size_mm=float(f"{size_mm:.3g}"),
        digest=hashlib.sha256(deciding.encode(errors="replace")).hexdigest()[:6],
    )


def group_by_protocol(protocols: dict[Scan, Protocol], shared: Path) -> dict[str, list[Scan]]:
    """By the protocols' names. Those whose pilot fits lie in the folder `shared` keep theirs."""
    known = [
        Protocol(found[1], tuple(map(int, found[2].split("-"))), float(found[3]), found[4])
        for folder in sorted(shared.glob("*"))
        if (found := _NAME.fullmatch(folder.name))
    ]
    groups: dict[str, list[Scan]] = {}
    for scan, own in protocols.items():
        if (protocol := next(filter(own.matches, known), None)) is None:
            known.append(protocol := own)
        groups.setdefault(protocol.name, []).append(scan)
    return groups


def has_estimates(options: Any) -> bool:
    """Whether a fit with these options estimates a response or a weight."""
    if not isinstance(options, OdfSettings) or options.model == "tensor":
        return False
    lacks_response = options.deconvolves and vars(options)["response"] is None
    return lacks_response or options.chosen_penalty != "l2"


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
