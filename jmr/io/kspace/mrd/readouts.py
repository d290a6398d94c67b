"""The readouts of an ISMRMRD file, read in bulk and sorted into those of imaging and of noise."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex64, Float32

from jmr.errors import InputError, warn
from jmr.extras import optional_package
from jmr.io.files import reading, require_file
from jmr.io.kspace.scan import require_finite
from jmr.io.limits import require_memory

_KIND = "ISMRMRD file"
_NOT_IMAGING = (
    "NOISE_MEASUREMENT",
    "NAVIGATION_DATA",
    "PHASECORR_DATA",
    "HPFEEDBACK_DATA",
    "DUMMYSCAN_DATA",
    "RTFEEDBACK_DATA",
    "SURFACECOILCORRECTIONSCAN_DATA",
    "PHASE_STABILIZATION_REFERENCE",
    "PHASE_STABILIZATION",
)
_RECORD_BYTES = 600  # a readout's header, and the two array objects that h5py makes for it
_COPIES = 2.5  # the records, the samples joined, and the checks' work on them


@dataclass(frozen=True, eq=False)
class Readouts:
    """Those of imaging, without the samples that their headers say to discard."""

    xml: bytes
    heads: np.ndarray
    """A record for each readout, with the fields of ISMRMRD's AcquisitionHeader."""
    is_reversed: bool
    """Whether any readout runs backwards."""
    samples: Complex64[np.ndarray, "readout coil sample"]
    trajectory: Float32[np.ndarray, "readout sample column"]
    noise: Complex64[np.ndarray, "coil noise_sample"] | None


def read_readouts(path: Path) -> Readouts:
    require_file(path, _KIND)
    ismrmrd = optional_package("ismrmrd", f"Reading {path}", "kspace")
    with reading(path, _KIND):
        xml, records = _read_records(path)

        def flagged(name: str) -> np.ndarray:
            bit = np.uint64(1 << (getattr(ismrmrd, f"ACQ_IS_{name}") - 1))
            return records["head"]["flags"] & bit > 0

        calibrates = flagged("PARALLEL_CALIBRATION") & ~flagged("PARALLEL_CALIBRATION_AND_IMAGING")
        is_imaging = ~np.any([calibrates, *map(flagged, _NOT_IMAGING)], axis=0)
        imaging = records[is_imaging]
        _require_alike(imaging["head"], path)
        samples = np.stack(_samples(imaging, path))
        trajectory = np.stack(_trajectories(imaging, path))
        require_finite(samples, "samples", path)
        require_finite(trajectory, "trajectory", path)
        if not samples.any():
            raise InputError(f"The readouts of {path} hold only zeros. Convert it again.")
        noise = _joined_noise(records[flagged("NOISE_MEASUREMENT")], imaging["head"], path)
        is_reversed = bool(flagged("REVERSE")[is_imaging].any())
    return Readouts(xml, imaging["head"], is_reversed, samples, trajectory, noise)


def _read_records(path: Path) -> tuple[bytes, np.ndarray]:
    h5py = optional_package("h5py", f"Reading {path}", "kspace")

    def own(group: Any, name: str) -> Any:
        """Links and external storage would read other files than the one that is hashed."""
        is_there = isinstance(group, h5py.Group) and name in list(group)
        if not (is_there and isinstance(group.get(name, getlink=True), h5py.HardLink)):
            return None
        item = group[name]
        is_elsewhere = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        return None if is_elsewhere else item

    # Through a Python file, HDF5 takes no lock, which read-only and network folders may deny.
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        groups = {name: [own(own(file, name), part) for part in ("xml", "data")] for name in file}
        scans = {name: parts for name, parts in groups.items() if all(parts)}
        if len(scans) > 1:
            raise InputError(f"{path} holds the scans {', '.join(scans)}. Save one in each file.")
        if not scans:
            raise InputError(
                f"{path} is an HDF5 file, but no ISMRMRD scan: it has no group with 'xml' and "
                f"'data', only {', '.join(groups)[:80] or 'nothing'}. Convert the raw data to "
                "ISMRMRD."
            )
        ((xml, data),) = scans.values()
        needed_bytes = _COPIES * (path.stat().st_size + _RECORD_BYTES * data.size)
        require_memory(needed_bytes, f"Reading {path}", "Save fewer slices or coils in it")
        return bytes(np.ravel(xml[()])[0]), data[()].ravel()


def _require_alike(heads: np.ndarray, path: Path) -> None:
    if not len(heads):
        raise InputError(f"{path} has no readouts of imaging. Give the scan itself.")
    kept = heads["number_of_samples"].astype(int) - heads["discard_pre"] - heads["discard_post"]
    if kept.min() < 1:
        raise InputError(f"{path} has readouts with no samples left to use. Convert it again.")
    for what, values in {
        "numbers of samples": kept,
        "numbers of coils": heads["active_channels"],
        "numbers of trajectory columns": heads["trajectory_dimensions"],
        "encoding spaces": heads["encoding_space_ref"],
    }.items():
        if values.min() != values.max():
            raise InputError(
                f"The readouts of {path} have different {what}, {values.min()} and "
                f"{values.max()}. Flag those of noise, calibration or navigation, or remove them."
            )


def _kept(heads: np.ndarray) -> list[slice]:
    ends = np.maximum(heads["number_of_samples"].astype(int) - heads["discard_post"], 0)
    return list(map(slice, heads["discard_pre"].tolist(), ends.tolist()))


def _samples(records: np.ndarray, path: Path) -> list[np.ndarray]:
    heads = records["head"]
    coils = heads["active_channels"].astype(int)
    _require_sizes(records["data"], 2 * coils * heads["number_of_samples"], "samples", path)
    return [
        np.asarray(values, np.float32).view(np.complex64).reshape(count, -1)[:, kept]
        for values, count, kept in zip(records["data"], coils.tolist(), _kept(heads), strict=True)
    ]


def _trajectories(records: np.ndarray, path: Path) -> list[np.ndarray]:
    heads = records["head"]
    columns, lengths = int(heads["trajectory_dimensions"][0]), heads["number_of_samples"].tolist()
    _require_sizes(records["traj"], columns * np.array(lengths), "trajectory", path)
    return [
        np.asarray(values, np.float32).reshape(length, columns)[kept]
        for values, length, kept in zip(records["traj"], lengths, _kept(heads), strict=True)
    ]


def _require_sizes(arrays: np.ndarray, sizes: np.ndarray, what: str, path: Path) -> None:
    found = np.array([len(array) for array in arrays])
    if (wrong := np.flatnonzero(found != sizes)).size:
        raise InputError(
            f"A readout of {path} has {found[wrong[0]]} numbers for its {what}, but its header "
            f"needs {sizes[wrong[0]]}. Convert it again, without compression."
        )


def _joined_noise(records: np.ndarray, imaging_heads: np.ndarray, path: Path) -> np.ndarray | None:
    if not len(records):
        return None
    if (records["head"]["active_channels"] != imaging_heads["active_channels"][0]).any():
        warn(f"The readouts of noise in {path} are of other coils than the scan, and were unused.")
        return None
    # Noise's variance is inverse to the dwell time. Where that is not recorded, it is the same.
    dwell_us, scan_us = records["head"]["sample_time_us"], imaging_heads["sample_time_us"].mean()
    ratios = np.where(dwell_us > 0, dwell_us / scan_us, 1) if scan_us > 0 else np.ones(len(records))
    parts = zip(_samples(records, path), np.sqrt(ratios), strict=True)
    noise = np.concatenate([part * scale for part, scale in parts], axis=1).astype(np.complex64)
    require_finite(noise, "readouts of noise", path)
    if not noise.any():
        warn(f"The readouts of noise in {path} hold only zeros, and were unused.")
        return None
    return noise
