"""Straight pipes that carry sine waves, sampled from the exact solution."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jmr.pulse.advection import EpiAcquisition

_SHAPE = (40, 30, 30)


@dataclass(frozen=True, kw_only=True)
class PipePhantom:
    """An EPI series and its velocity, which is zero outside the pipes."""

    series: Float[np.ndarray, "x y z frame"]
    acquisition: EpiAcquisition
    velocity_mm_s: Float[np.ndarray, "x y z 3"]


def pipe_phantom(
    *,
    top_speed_mm_s: float = 1.0,
    noise: float = 0.01,
    frames: int = 5,
    slice_times_s: np.ndarray | None = None,
    seed: int = 0,
) -> PipePhantom:
    """Nine pipes in 40×30×30 voxels of 1 mm, with a frame every 0.1 s and ascending slices.

    Three run along x, three along z and three diagonally. `noise` is the norm of the Gaussian
    noise relative to that of the series.
    """
    frame_time_s = 0.1
    if slice_times_s is None:
        slice_times_s = frame_time_s * np.arange(_SHAPE[2]) / _SHAPE[2]
    x, y, z = position_mm = np.indices(_SHAPE)
    diagonal = np.array([1, 1, 0]) / np.sqrt(2)
    pipes = [
        (abs(y - 2) + abs(z - 15) <= 1, (1, 0, 0), 1.0),
        ((abs(y - 6.5) < 1) & (abs(z - 14.5) < 1), (-1, 0, 0), 0.75),
        ((y == 10) & (z == 15), (1, 0, 0), 0.5),
        ((x == 10) & (y == 14), (0, 0, 1), 0.5),
        (abs(x - 20) + abs(y - 14) <= 1, (0, 0, -1), 1.0),
        ((abs(x - 29.5) < 1) & (abs(y - 13.5) < 1), (0, 0, 1), 0.75),
        *(
            ((abs(x - y - offset) <= 1) & (y >= 18) & (z == 15), sense * diagonal, speed)
            for offset, sense, speed in ((-15, 1, 0.5), (-3, -1, 0.75), (8, 1, 1.0))
        ),
    ]
    time_s = slice_times_s[:, None] + frame_time_s * np.arange(frames)
    series, velocity_mm_s = np.zeros((*_SHAPE, frames)), np.zeros((*_SHAPE, 3))
    for inside, direction, share in pipes:
        velocity = share * top_speed_mm_s * np.asarray(direction)
        wavenumber = 6 * np.pi * np.asarray(direction) / np.subtract(_SHAPE, 1)
        phase = np.tensordot(wavenumber, position_mm, 1)[..., None] - wavenumber @ velocity * time_s
        series[inside], velocity_mm_s[inside] = np.sin(phase[inside]), velocity
    disturbance = np.random.default_rng(seed).standard_normal(series.shape)
    series += noise * np.linalg.norm(series) / np.linalg.norm(disturbance) * disturbance
    acquisition = EpiAcquisition(np.ones(3), frame_time_s, slice_times_s)
    return PipePhantom(series=series, acquisition=acquisition, velocity_mm_s=velocity_mm_s)
