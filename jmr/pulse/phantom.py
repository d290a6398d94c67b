"""Straight pipes that carry sine waves, sampled from the exact solution."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float

from jmr.numerics.operators.smoothing import random_field
from jmr.pulse.acquisition import EpiAcquisition
from jmr.scan.foreground import dilated

_SHAPE = (40, 30, 30)
_FRAME_S = 0.1
_OBLIQUE_PIPES = 5

_Pipe = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Its voxels, its velocity as a share of the top speed, and its wave vector per mm."""


@dataclass(frozen=True, kw_only=True)
class PipePhantom:
    """An EPI series and its velocity, which is zero outside the pipes."""

    series: Float[np.ndarray, "x y z frame"]
    acquisition: EpiAcquisition
    velocity_mm_s: Float[np.ndarray, "x y z 3"]


def pipe_phantom(
    *,
    layout: Literal["paper", "oblique"] = "paper",
    top_speed_mm_s: float = 1.0,
    noise: float = 0.01,
    anatomy: float = 0.0,
    frames: int = 5,
    slice_times_s: np.ndarray | None = None,
    seed: int = 0,
) -> PipePhantom:
    """Pipes in 40×30×30 voxels of 1 mm, with a frame every 0.1 s and by default ascending slices.

    The paper's nine run along x, along z and diagonally; the oblique ones take their directions,
    widths, speeds and wavelengths from the seed. The waves have amplitude one, and `noise` is the
    norm of the Gaussian noise relative to theirs. `anatomy` is the brightness of a static head.
    """
    random = np.random.default_rng(seed)
    if slice_times_s is None:
        slice_times_s = _FRAME_S * np.arange(_SHAPE[2]) / _SHAPE[2]
    time_s = slice_times_s[:, None] + _FRAME_S * np.arange(frames)
    series, velocity_mm_s = np.zeros((*_SHAPE, frames)), np.zeros((*_SHAPE, 3))
    for inside, share, wavenumber in _papers_pipes() if layout == "paper" else _oblique(random):
        velocity = share * top_speed_mm_s
        phase = np.tensordot(wavenumber, np.indices(_SHAPE), 1)[..., None]
        phase = phase - wavenumber @ velocity * time_s
        series[inside], velocity_mm_s[inside] = np.sin(phase[inside]), velocity
    disturbance = random.standard_normal(series.shape)
    series += noise * np.linalg.norm(series) / np.linalg.norm(disturbance) * disturbance
    series += anatomy * _head(random)[..., None]
    acquisition = EpiAcquisition(np.ones(3), _FRAME_S, slice_times_s)
    return PipePhantom(series=series, acquisition=acquisition, velocity_mm_s=velocity_mm_s)


def _papers_pipes() -> Iterator[_Pipe]:
    x, y, z = np.indices(_SHAPE)
    diagonal = np.array([1, 1, 0]) / np.sqrt(2)
    for inside, direction, share in [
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
    ]:
        unit = np.asarray(direction)
        yield inside, share * unit, 6 * np.pi * unit / np.subtract(_SHAPE, 1)


def _oblique(random: np.random.Generator) -> list[_Pipe]:
    position, taken = np.moveaxis(np.indices(_SHAPE), 0, -1), np.zeros(_SHAPE, bool)
    pipes = []
    while len(pipes) < _OBLIQUE_PIPES:
        direction = random.standard_normal(3)
        direction /= np.linalg.norm(direction)
        offset = position - random.uniform(0.2, 0.8, 3) * _SHAPE
        inside = np.linalg.norm(np.cross(offset, direction), axis=-1) <= random.uniform(0.8, 2.2)
        if not (inside & taken).any():
            taken |= dilated(inside, 3)
            share, wavelength_mm = random.uniform(0.5, 1), random.uniform(8, 24)
            pipes.append((inside, share * direction, 2 * np.pi / wavelength_mm * direction))
    return pipes


def _head(random: np.random.Generator) -> np.ndarray:
    """Two tissues with a sharp border between them, a fine texture and a coil's shading."""
    tissues = 1 + 0.2 * (random_field(random, _SHAPE, 4.0) > 0)
    texture, shading = random_field(random, _SHAPE, 1.5), random_field(random, _SHAPE, 8.0)
    return (tissues + 0.03 * texture) * (1 + 0.1 * shading)
