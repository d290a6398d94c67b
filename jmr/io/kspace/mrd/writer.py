"""An ISMRMRD file from a scan."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from jmr.extras import optional_package
from jmr.io.kspace.mrd.geometry import LPS_TO_RAS
from jmr.io.kspace.scan import KspaceScan

_LARGEST_COUNT = 2**16 - 1  # the format counts samples and frames in 16 bits
# The format needs a dwell time and a frequency, which a scan does not keep: typical ones, at 3 T.
_DWELL_US = 2.5
_PROTON_HZ = 127_730_000


def write_ismrmrd(path: str | Path, scan: KspaceScan) -> None:
    """Write the noise and then the readouts, with a frame as a `repetition`."""
    ismrmrd = optional_package("ismrmrd", f"Writing {path}", "kspace")
    h5py = optional_package("h5py", f"Writing {path}", "kspace")
    if max(scan.samples.shape[2], scan.frame.max()) > _LARGEST_COUNT:
        raise ValueError(f"ISMRMRD counts samples and frames only up to {_LARGEST_COUNT}.")
    imaging = _records(ismrmrd, list(scan.samples), list(scan.trajectory))
    _describe_readouts(imaging["head"], scan)
    starts = range(0, 0 if scan.noise is None else scan.noise.shape[1], _LARGEST_COUNT)
    parts = [np.asarray(scan.noise)[:, start : start + _LARGEST_COUNT] for start in starts]
    noise = _records(ismrmrd, parts, [np.zeros(0)] * len(parts))
    noise["head"]["flags"] = 1 << (ismrmrd.ACQ_IS_NOISE_MEASUREMENT - 1)
    records = np.concatenate([noise, imaging])
    records["head"]["scan_counter"] = np.arange(len(records))
    records["head"]["flags"][-1] = 1 << (ismrmrd.ACQ_LAST_IN_MEASUREMENT - 1)
    xml = _xml(ismrmrd.xsd, scan, imaging["head"]["idx"])
    with h5py.File(path, "w") as file:
        group = file.create_group("dataset")
        group.create_dataset("xml", data=[xml.encode()], dtype=h5py.string_dtype("ascii"))
        group.create_dataset(
            "data", data=records, dtype=ismrmrd.hdf5.acquisition_dtype, maxshape=(None,)
        )


def _records(ismrmrd: Any, samples: list[np.ndarray], trajectories: list[np.ndarray]) -> np.ndarray:
    records: Any = np.zeros(len(samples), ismrmrd.hdf5.acquisition_dtype)
    for number, (values, points) in enumerate(zip(samples, trajectories, strict=True)):
        records["data"][number] = np.asarray(values, np.complex64).ravel().view(np.float32)
        records["traj"][number] = np.asarray(points, np.float32).ravel()
    heads = records["head"]
    heads["version"], heads["sample_time_us"] = 1, _DWELL_US
    heads["available_channels"] = heads["active_channels"] = [len(values) for values in samples]
    heads["number_of_samples"] = [values.shape[1] for values in samples]
    return records


def _describe_readouts(heads: np.ndarray, scan: KspaceScan) -> None:
    heads["trajectory_dimensions"] = 2
    heads["center_sample"] = np.linalg.norm(scan.trajectory, axis=2).argmin(axis=1)
    index = heads["idx"]
    index["repetition"], index["slice"] = scan.frame, scan.slice
    index["kspace_encode_step_1"] = _arms(scan)
    if scan.is_stack:
        index["kspace_encode_step_2"] = scan.partition + scan.encoded_shape[2] // 2
    if scan.grid.placed:
        centres = np.tile([*np.array(scan.grid.shape) // 2, 1], (len(heads), 1))
        if not scan.is_stack:
            centres[:, 2] = scan.slice
        heads["position"] = centres @ scan.grid.affine[:3].T @ LPS_TO_RAS
        heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = (LPS_TO_RAS @ scan.grid.axes).T


def _arms(scan: KspaceScan) -> list[int]:
    """Each readout's number among those of its frame, partition and slice."""
    seen, arms = Counter(), []
    for key in zip(scan.frame.tolist(), scan.partition.tolist(), scan.slice.tolist(), strict=True):
        arms.append(seen[key])
        seen[key] += 1
    return arms


def _xml(xsd: Any, scan: KspaceScan, index: np.ndarray) -> str:
    def space(shape: tuple[int, ...]) -> Any:
        nx, ny, nz = map(int, shape if scan.is_stack else (*shape[:2], 1))
        x_mm, y_mm, z_mm = (scan.grid.voxel_size_mm * (nx, ny, nz)).tolist()
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(x=nx, y=ny, z=nz),
            fieldOfView_mm=xsd.fieldOfViewMm(x=x_mm, y=y_mm, z=z_mm),
        )

    def limit(counter: str, centre: int = 0) -> Any:
        least, most = int(index[counter].min()), int(index[counter].max())
        return xsd.limitType(minimum=least, maximum=most, center=int(centre))

    middle = scan.encoded_shape[2] // 2 if scan.is_stack else 0
    encoding = xsd.encodingType(
        encodedSpace=space(scan.encoded_shape),
        reconSpace=space(scan.grid.shape),
        encodingLimits=xsd.encodingLimitsType(
            kspace_encoding_step_1=limit("kspace_encode_step_1"),
            kspace_encoding_step_2=limit("kspace_encode_step_2", middle),
            slice=limit("slice"),
            repetition=limit("repetition"),
        ),
        trajectory=xsd.trajectoryType.OTHER,
    )
    system = xsd.acquisitionSystemInformationType(receiverChannels=scan.samples.shape[1])
    conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=_PROTON_HZ)
    return xsd.ToXML(
        xsd.ismrmrdHeader(
            acquisitionSystemInformation=system,
            experimentalConditions=conditions,
            encoding=[encoding],
        )
    )
