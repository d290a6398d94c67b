"""The phantom for jmr pulse --physio, as the files that a scanner's converter would write."""

import json
from typing import TYPE_CHECKING

import numpy as np

from jmr import io, plot, pulse

if TYPE_CHECKING:
    from jmr.cli.phantoms import SimulatedScan


def gated_scan(seed: int) -> "SimulatedScan":
    from jmr.cli.phantoms import SimulatedScan  # that module lists this phantom

    phantom = pulse.gated_phantom(seed=seed)
    acquisition, recording, truth = phantom.acquisition, phantom.recording, phantom.velocity_mm_s
    frame_time_s = float(np.asarray(acquisition.frame_time_s))
    sidecars = {
        "bold.json": {
            "RepetitionTime": frame_time_s,
            "SliceTiming": np.asarray(acquisition.slice_times_s).tolist(),
        },
        "physio.json": {
            "SamplingFrequency": recording.sampling_hz,
            "StartTime": recording.start_s,
            "Columns": ["cardiac"],
        },
    }
    text_files = {name: json.dumps(fields, indent=2) + "\n" for name, fields in sidecars.items()}
    text_files["physio.tsv"] = "".join(f"{value:.4f}\n" for value in recording.values)
    return SimulatedScan(
        description="Three arteries 100 mm long, whose pulses run at 2, 5 and 10 m/s: 450 frames.",
        command="pulse",
        file_name="bold.nii.gz",
        series=phantom.series,
        grid=io.Grid(truth.shape[:3], np.diag([*np.asarray(acquisition.voxel_size_mm), 1.0])),
        mask=np.ones(truth.shape[:3], bool),
        text_files=text_files,
        frame_time_s=frame_time_s,
        options={"physio": "physio.tsv"},
        truth={"velocity": truth, "segments": phantom.labels},
        compared="velocity",
        layer=lambda velocity, which: plot.Layer(
            np.linalg.norm(velocity, axis=-1) / 1000, f"{which} speed (m/s)", (0, 12), "magma"
        ),
    )
