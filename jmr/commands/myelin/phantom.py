"""What `jmr phantom` simulates for `jmr myelin`."""

import numpy as np

from jmr import plot, relax
from jmr.commands.simulated import SimulatedScan, grid_of, sidecar_text


def myelin_scan(seed: int) -> SimulatedScan:
    phantom = relax.myelin_phantom(seed=seed)
    truth = 100 * phantom.myelin_fraction
    times_s = (np.asarray(phantom.train.echo_times_ms, float) / 1000).round(6)
    return SimulatedScan(
        description="A brain-like slice with a small lesion: 48 echoes, 8 ms apart, at SNR 200.",
        file_name="mese.nii.gz",
        series=phantom.series,
        grid=grid_of(phantom.series, phantom.voxel_size_mm),
        mask=phantom.mask,
        text_files={"mese.json": sidecar_text(EchoTime=times_s.tolist())},
        truth={"MWFmap": truth, "TB1map": 100 * phantom.b1},
        compared="MWFmap",
        layer=lambda mwf, which: plot.Layer(mwf, f"{which} MWF (%)", (0, 20), "magma"),
        score=lambda mwf: {
            "MWF_RMSE_points": float(np.sqrt(np.square(mwf - truth)[phantom.mask].mean()))
        },
    )
