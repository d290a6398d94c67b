"""What `jmr phantom` simulates for `jmr mrf`."""

from pathlib import Path

import numpy as np

from jmr import io, plot, relax
from jmr.commands.simulated import SimulatedScan, grid_of
from jmr.io.files import format_tsv


def mrf_scan(seed: int) -> SimulatedScan:
    phantom = relax.mrf_phantom(seed=seed)
    truth = phantom.fractions
    return SimulatedScan(
        description="Myelin, tissue and free water in mixture: 500 complex frames at SNR 50.",
        file_name="mrf.nii.gz",
        series=phantom.series,
        grid=grid_of(phantom.series, (2.0, 2.0, 5.0)),
        mask=np.ones(truth.shape[:3], bool),
        text_files=tables_of(phantom),
        options=_sequence_options(phantom.train),
        truth={"fractions": truth},
        compared="fractions",
        layer=lambda fractions, which: plot.Layer(fractions[..., 2], f"{which} free water", (0, 1)),
    )


def kspace_scan(seed: int) -> SimulatedScan:
    phantom = relax.kspace_phantom(seed=seed)
    scan, truth = as_scan(phantom), phantom.fractions
    return SimulatedScan(
        description="Myelin water, white matter, grey matter and CSF in a slice of a head: 500 "
        "frames of one spiral arm in 20, with 8 coils.",
        command="mrf",
        file_name=scan.path.name,
        series=truth.sum(axis=-1, keepdims=True),
        write=lambda path: io.write_ismrmrd(path, scan),
        grid=scan.grid,
        mask=phantom.mask,
        text_files=tables_of(phantom),
        options=_sequence_options(phantom.train) | {"time-bandwidth": "0"},
        truth={"fractions": truth},
        compared="fractions",
        layer=lambda fractions, which: plot.Layer(fractions[..., 0], f"{which} myelin water"),
    )


def as_scan(phantom: relax.KspacePhantom) -> io.KspaceScan:
    readouts = phantom.readouts
    grid, flat = grid_of(phantom.fractions, phantom.voxel_size_mm), np.zeros_like(readouts.frame)
    return io.KspaceScan(
        path=Path("scan.h5"),
        samples=readouts.samples,
        trajectory=readouts.trajectory,
        frame=readouts.frame,
        partition=flat,
        slice=flat,
        is_stack=False,
        noise=readouts.noise,
        grid=grid,
        encoded_shape=(grid.shape[0], grid.shape[1], 1),
    )


def tables_of(phantom: relax.MrfPhantom | relax.KspacePhantom) -> dict[str, str]:
    train = phantom.train
    columns = np.broadcast_arrays(*map(np.asarray, (train.flip_deg, train.tr_ms, train.te_ms)))
    sequence: dict = dict(zip(("flip_deg", "tr_ms", "te_ms"), columns, strict=True))
    return {
        "sequence.tsv": format_tsv(sequence),
        "truth_fractions.tsv": format_tsv({"t1_ms": phantom.t1_ms, "t2_ms": phantom.t2_ms}),
    }


def _sequence_options(train: relax.FingerprintTrain) -> dict[str, str]:
    return {"sequence": "sequence.tsv", "inversion-time": f"{train.inversion_time_ms:g}"}
