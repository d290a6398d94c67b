"""What `jmr phantom` simulates for `jmr odf`."""

import numpy as np

from jmr import io, odf, plot
from jmr.commands.simulated import SimulatedScan
from jmr.io.acquisition.gradients import format_fsl_gradients


def odf_scan(seed: int) -> SimulatedScan:
    phantom = odf.fibre_phantom(seed=seed)
    grid = io.Grid(phantom.mask.shape, phantom.affine)
    bval, bvec = format_fsl_gradients(io.GradientTable(phantom.b_values, phantom.directions), grid)

    def as_peaks(volume: np.ndarray) -> np.ndarray:
        return volume.reshape(*grid.shape, -1, 3)

    return SimulatedScan(
        description="Two crossing bundles and a ring: 30 directions at b = 1500 and SNR 15.",
        file_name="dwi.nii.gz",
        series=phantom.series,
        grid=grid,
        mask=phantom.mask,
        text_files={"dwi.bval": bval, "dwi.bvec": bvec},
        truth={"peaks": phantom.fibres.reshape(*grid.shape, -1)},
        compared="peaks",
        layer=lambda peaks, which: plot.Layer(
            plot.direction_colours(np.abs(as_peaks(peaks)).sum(axis=3)), f"{which} fibre directions"
        ),
        score=lambda peaks: {
            "mean_angular_error_deg": float(
                odf.angular_errors_deg(as_peaks(peaks), phantom.fibres).mean()
            )
        },
    )
