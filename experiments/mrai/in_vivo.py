"""Figures 6.12 and 6.13: the paper's method against local regression, on a real scan."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from experiments.findings import Findings
from experiments.mrai.pictures import mip_figure
from jmr import InputError, io, pulse
from jmr.scan.foreground import foreground
from jmr.settings.pulse import SliceOrder

_COURSE_VOXELS = 1.5  # a vessel's axis is taken over about this distance


@dataclass(frozen=True, eq=False)
class _Run:
    series: np.ndarray
    acquisition: pulse.EpiAcquisition
    mask: np.ndarray
    vessels: np.ndarray
    """As the gated method finds them. There are none if the scan shows no heartbeat."""


def compare(
    *,
    seed: int,
    scan: Path,
    seconds: float,
    steps: int,
    dummy_frames: int = 0,
    slice_order: SliceOrder | None = None,
    figure: str = "6_12",
    draw: bool = True,
) -> Findings:
    """The seed chooses the stretch of `seconds`: the first, the second, and so on."""
    run = _read(scan, dummy_frames, slice_order)
    frame_time_s, total = float(np.asarray(run.acquisition.frame_time_s)), run.series.shape[3]
    few = int(np.clip(round(seconds / frame_time_s), 3, total))
    first = few * (seed % max(total // few - 1, 1))
    mrai = pulse.PulseSettings(method="mrai", max_iterations=steps, stop="never")
    regression, centred = (pulse.PulseSettings(method=own) for own in ("regression", "centred"))
    cases = [(mrai, first, few), (regression, first, few)]
    cases += [(regression, 0, total), (centred, 0, total)] * draw
    velocities, table = {}, []
    for settings, start, frames in cases:
        velocity = _velocity_mm_s(run, settings, start, frames)
        velocities[f"{settings.method}, {frames * frame_time_s:g} s"] = velocity
        speeds = np.linalg.norm(velocity, axis=-1)
        row = {
            "method": settings.method,
            "frames": "all" if frames == total else "a stretch",
            "top speed (mm/s)": speeds.max(),
            "mean (mm/s)": speeds.mean(),
            "deviation (mm/s)": speeds.std(),
        }
        if run.vessels.any():
            rest = speeds[run.mask & ~run.vessels].mean()
            row["speed in vessels over the rest"] = speeds[run.vessels].mean() / rest
            for name, axes in _landmarks(run).items():
                row[f"axes' correlation with {name}"] = _likeness(velocity[run.vessels], axes)
        if run.vessels.any() and start + 2 * frames <= total:
            again = _velocity_mm_s(run, settings, start + frames, frames)
            row["axes' correlation with the next stretch's"] = _likeness(
                velocity[run.vessels], again[run.vessels]
            )
        table.append(row)
    if figure == "6_12":
        table[0] |= {"paper top speed": 0.1495, "paper mean": 0.0011, "paper deviation": 0.0034}
    figures = {f"figure_{figure}": mip_figure(velocities, clip_deviations=5)} if draw else {}
    return Findings(figures, {"speeds": table})


@functools.lru_cache(maxsize=1)
def _read(scan: Path, dummy_frames: int, slice_order: SliceOrder | None) -> _Run:
    image = io.read_series(scan, fewest_volumes=3 + dummy_frames)
    frame_time_s = io.read_frame_time_s(image)
    timing = io.read_slice_timing(image, frame_time_s, slice_order)
    acquisition = pulse.EpiAcquisition(
        image.grid.voxel_size_mm, frame_time_s, timing.times_s, timing.axis
    )
    series = image.data[..., dummy_frames:]
    mask = foreground(series.mean(axis=-1))
    try:
        vessels = pulse.fit_gated(series, acquisition).mask & mask
    except InputError:
        vessels = np.zeros_like(mask)
    return _Run(series, acquisition, mask, vessels)


@functools.lru_cache(maxsize=16)  # each stretch also serves as the next one of another seed
def _velocity_mm_s(run: _Run, settings: pulse.PulseSettings, start: int, frames: int) -> np.ndarray:
    stretch = run.series[..., start : start + frames]
    return pulse.fit_pulse(stretch, run.acquisition, settings, mask=run.mask).velocity_mm_s


def _landmarks(run: _Run) -> dict[str, np.ndarray]:
    """In each vessel voxel, the axis along which the vessel runs, and the image's steepest."""

    def slopes(volume: np.ndarray) -> np.ndarray:
        return np.moveaxis(np.gradient(volume), 0, -1) / np.asarray(run.acquisition.voxel_size_mm)

    walls = slopes(ndimage.gaussian_filter(1.0 * run.vessels, 0.7))
    spread = ndimage.gaussian_filter(_dyads(walls), _COURSE_VOXELS, axes=(0, 1, 2))
    return {
        "the vessels'": np.linalg.eigh(spread[run.vessels])[1][..., 0],
        "the image's gradient": slopes(run.series.mean(axis=-1))[run.vessels],
    }


def _dyads(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., :, None] * vectors[..., None, :]


def _likeness(first: np.ndarray, second: np.ndarray) -> float:
    """The correlation of two sets of axes, whatever their signs and lengths. Chance gives zero."""
    both = first.any(axis=1) & second.any(axis=1)
    units = (own[both] / np.linalg.norm(own[both], axis=1)[:, None] for own in (first, second))
    centred = [(dyads - dyads.mean(axis=0)).ravel() for dyads in map(_dyads, units)]
    return float(np.corrcoef(centred)[0, 1])
