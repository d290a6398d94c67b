"""What `jmr phantom` simulates for `jmr pulse`."""

import numpy as np

from jmr import plot, pulse
from jmr.commands.simulated import SimulatedScan, grid_of, relative_error, sidecar_text, speed_layer


def pulse_scan(seed: int) -> SimulatedScan:
    phantom = pulse.pipe_phantom(seed=seed)
    acquisition, truth = phantom.acquisition, phantom.velocity_mm_s
    frame_time_s = float(np.asarray(acquisition.frame_time_s))
    times_s = np.asarray(acquisition.slice_times_s)
    return SimulatedScan(
        description="Nine pipes that carry sine waves at up to 1 mm/s: 5 frames, 1 % noise.",
        file_name="bold.nii.gz",
        series=phantom.series,
        grid=grid_of(phantom.series, np.asarray(acquisition.voxel_size_mm)),
        mask=np.ones(truth.shape[:3], bool),
        text_files={
            "bold.json": sidecar_text(RepetitionTime=frame_time_s, SliceTiming=times_s.tolist())
        },
        frame_time_s=frame_time_s,
        truth={"velocity": truth},
        compared="velocity",
        layer=speed_layer(1.2),
        score=lambda velocity: {"velocity_relative_error": relative_error(velocity, truth)},
    )


def gated_scan(seed: int) -> SimulatedScan:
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
    text_files = {name: sidecar_text(**fields) for name, fields in sidecars.items()}
    text_files["physio.tsv"] = "".join(f"{value:.4f}\n" for value in recording.values)
    return SimulatedScan(
        description="Three arteries 100 mm long, whose pulses run at 2, 5 and 10 m/s: 450 frames.",
        command="pulse",
        file_name="bold.nii.gz",
        series=phantom.series,
        grid=grid_of(phantom.series, np.asarray(acquisition.voxel_size_mm)),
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
