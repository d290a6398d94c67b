"""What `jmr phantom` simulates for `jmr perfusion`."""

import numpy as np

from jmr import io, perfusion, plot
from jmr.commands.simulated import SimulatedScan, grid_of, relative_error, sidecar_text, speed_layer


def perfusion_scan(seed: int) -> SimulatedScan:
    phantom = perfusion.tracer_phantom(seed=seed)
    truth, inner = phantom.velocity_mm_s, 3 * (slice(3, -3),)
    return SimulatedScan(
        description="A smooth texture that swirls at up to 0.6 mm/s and diffuses: 16 frames.",
        file_name="tracer.nii.gz",
        series=phantom.series,
        grid=grid_of(phantom.series, phantom.voxel_size_mm),
        mask=np.ones(truth.shape[:3], bool),
        text_files={"tracer.json": sidecar_text(RepetitionTime=phantom.frame_time_s)},
        frame_time_s=phantom.frame_time_s,
        options={"signal": "concentration"},
        truth={"velocity": truth, "diffusivity": phantom.diffusivity_mm2_s},
        compared="velocity",
        layer=speed_layer(0.6),
        score=lambda velocity: {
            "inner_velocity_relative_error": relative_error(velocity[inner], truth[inner])
        },
    )


def stroke_scan(seed: int) -> SimulatedScan:
    phantom = perfusion.stroke_phantom(seed=seed)
    return SimulatedScan(
        description="A DSC scan with a slow, poorly perfused lesion: 45 frames, 1 s apart.",
        command="perfusion",
        file_name="dsc.nii.gz",
        series=phantom.series,
        grid=io.Grid(phantom.mask.shape, phantom.affine),
        mask=phantom.mask,
        text_files={"dsc.json": sidecar_text(RepetitionTime=1.0)},
        frame_time_s=1.0,
        options={"signal": "dsc", "lesion": "truth_lesion.nii.gz"},
        truth={
            "CBF": phantom.cbf_ml_100ml_min,
            "CBV": phantom.cbv_ml_100ml,
            "lesion": phantom.lesion,
        },
        compared="CBF",
        layer=lambda cbf, which: plot.Layer(cbf, f"{which} CBF (ml/100 ml/min)", (0, 90)),
    )
