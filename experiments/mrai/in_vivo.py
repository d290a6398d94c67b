"""Figure 6.12: the paper's method against local regression, on a real scan."""

from pathlib import Path

import numpy as np

from experiments.findings import Findings
from experiments.mrai.pictures import mip_figure
from jmr import InputError, io, pulse
from jmr.scan.foreground import foreground


def compare(*, seed: int, scan: Path, seconds: float, steps: int) -> Findings:
    image = io.read_series(scan, fewest_volumes=3)
    frame_time_s = io.read_frame_time_s(image)
    timing = io.read_slice_timing(image, frame_time_s)
    acquisition = pulse.EpiAcquisition(
        image.grid.voxel_size_mm, frame_time_s, timing.times_s, timing.axis
    )
    mask, total = foreground(image.data.mean(axis=-1)), image.data.shape[3]
    few = int(np.clip(round(seconds / frame_time_s), 3, total))
    cases = [
        (pulse.PulseSettings(method="mrai", max_iterations=steps), few),
        (pulse.PulseSettings(method="regression"), total),
        (pulse.PulseSettings(method="regression"), few),
        (pulse.PulseSettings(method="centred"), total),
    ]
    vessels = _vessels(image.data, acquisition) & mask
    velocities, table = {}, []
    for settings, frames in cases:
        fit = pulse.fit_pulse(image.data[..., :frames], acquisition, settings, mask=mask)
        name = f"{settings.method}, {frames * frame_time_s:g} s"
        velocities[name], speeds = fit.velocity_mm_s, np.linalg.norm(fit.velocity_mm_s, axis=-1)
        row = {
            "method": settings.method,
            "frames": "all" if frames == total else "the first",
            "top speed (mm/s)": speeds.max(),
            "mean (mm/s)": speeds.mean(),
            "deviation (mm/s)": speeds.std(),
        }
        if vessels.any():
            row["speed in vessels over the rest"] = (
                speeds[vessels].mean() / speeds[mask & ~vessels].mean()
            )
        if vessels.any() and 2 * frames <= total:
            later = image.data[..., frames : 2 * frames]
            again = pulse.fit_pulse(later, acquisition, settings, mask=mask).velocity_mm_s
            row["correlation in vessels with the next frames' velocity"] = np.corrcoef(
                fit.velocity_mm_s[vessels].ravel(), again[vessels].ravel()
            )[0, 1]
        table.append(row)
    table[0] |= {"paper top speed": 0.1495, "paper mean": 0.0011, "paper deviation": 0.0034}
    return Findings({"figure_6_12": mip_figure(velocities, clip_deviations=5)}, {"speeds": table})


def _vessels(series: np.ndarray, acquisition: pulse.EpiAcquisition) -> np.ndarray:
    """As the gated method finds them. There are none if the scan shows no heartbeat."""
    try:
        return pulse.fit_gated(series, acquisition).mask
    except InputError:
        return np.zeros(series.shape[:3], bool)
