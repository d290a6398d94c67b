"""Options of the tracer-transport fit."""

from dataclasses import dataclass
from typing import Annotated

from jmr.settings.base import POSITIVE, Settings


@dataclass(frozen=True, kw_only=True)
class PerfusionSettings(Settings):
    """Options of `fit_perfusion`."""

    window: Annotated[int, POSITIVE] = 5
    """Frames predicted from each starting frame."""
    smoothness: Annotated[float, POSITIVE] = 5.0
    """Distance over which the fields are expected to change, in voxels."""
    max_iterations: Annotated[int, POSITIVE] = 100
    """Most steps of the optimiser."""
