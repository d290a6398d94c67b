"""What `jmr phantom` simulates for `jmr mrf`."""

import numpy as np

from jmr import plot, relax
from jmr.commands.simulated import SimulatedScan, grid_of
from jmr.io.files import format_tsv


def mrf_scan(seed: int) -> SimulatedScan:
    phantom = relax.mrf_phantom(seed=seed)
    train, truth = phantom.train, phantom.fractions
    columns = np.broadcast_arrays(*map(np.asarray, (train.flip_deg, train.tr_ms, train.te_ms)))
    sequence: dict = dict(zip(("flip_deg", "tr_ms", "te_ms"), columns, strict=True))
    return SimulatedScan(
        description="Myelin, tissue and free water in mixture: 500 complex frames at SNR 50.",
        file_name="mrf.nii.gz",
        series=phantom.series,
        grid=grid_of(phantom.series, (2.0, 2.0, 5.0)),
        mask=np.ones(truth.shape[:3], bool),
        text_files={
            "sequence.tsv": format_tsv(sequence),
            "truth_fractions.tsv": format_tsv({"t1_ms": phantom.t1_ms, "t2_ms": phantom.t2_ms}),
        },
        options={"sequence": "sequence.tsv", "inversion-time": f"{train.inversion_time_ms:g}"},
        truth={"fractions": truth},
        compared="fractions",
        layer=lambda fractions, which: plot.Layer(fractions[..., 2], f"{which} free water", (0, 1)),
    )
