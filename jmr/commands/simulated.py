"""A phantom as the files that a scanner's converter would write."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jmr import io, plot


@dataclass(frozen=True, kw_only=True)
class SimulatedScan:
    """A scan, its true maps under the names that a fit gives them, and how to judge a fit."""

    description: str
    file_name: str
    series: np.ndarray
    grid: io.Grid
    mask: np.ndarray
    text_files: dict[str, str]
    truth: dict[str, np.ndarray]
    compared: str
    """The map that the demo shows and scores."""
    layer: Callable[[np.ndarray, str], plot.Layer]
    """Draws that map, given a word for which one it is."""
    score: Callable[[np.ndarray], dict[str, float]] = lambda found: {}
    command: str = ""
    """That which fits it, if not the one of the same name."""
    write: Callable[[Path], None] | None = None
    """Writes a scan that is no image. The `series` is then only drawn."""
    frame_time_s: float | None = None
    options: dict[str, str] = field(default_factory=dict)
    """What the fit cannot read from the files."""

    @property
    def flags(self) -> list[str]:
        options = {"mask": "mask.nii.gz"} | self.options
        return [word for name, value in options.items() for word in (f"--{name}", value)]


def grid_of(series: np.ndarray, voxel_size_mm: tuple[float, ...] | np.ndarray) -> io.Grid:
    return io.Grid(series.shape[:3], np.diag([*voxel_size_mm, 1.0]))


def sidecar_text(**fields: object) -> str:
    return json.dumps(fields, indent=2) + "\n"


def relative_error(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def speed_layer(top_mm_s: float) -> Callable[[np.ndarray, str], plot.Layer]:
    return lambda velocity, which: plot.Layer(
        np.linalg.norm(velocity, axis=-1), f"{which} speed (mm/s)", (0, top_mm_s), "magma"
    )
