"""The options of `jmr perfusion`."""

from dataclasses import dataclass
from pathlib import Path

from jmr.commands.declaration import Command, SeriesOptions
from jmr.settings.perfusion import BolusSettings, PerfusionSettings, Signal


@dataclass(frozen=True, kw_only=True)
class PerfusionOptions(BolusSettings, PerfusionSettings, SeriesOptions):
    signal: Signal | None = None
    """What the series holds. Required."""
    aif: Path | None = None
    """The arterial input: a mask of arterial voxels, or a text file with one value per frame, of
    the same kind as the series. By default it is found."""
    lesion: Path | None = None
    """Mask of a lesion, to compare with its mirror image in every map."""


PERFUSION = Command(
    name="perfusion",
    summary="Velocity and diffusivity of a tracer, and blood flow from a bolus.",
    options=PerfusionOptions,
    inputs="One 4-D NIfTI file.",
)
