"""The options of `jmr perfusion`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from jmr.commands.declaration import Command, SeriesOptions
from jmr.settings.base import POSITIVE
from jmr.settings.perfusion import ArteryTail, BolusSettings, PerfusionSettings, Signal
from jmr.settings.pulse import SliceOrder


@dataclass(frozen=True, kw_only=True)
class PerfusionOptions(BolusSettings, PerfusionSettings, SeriesOptions):
    signal: Signal | None = None
    """What the series holds. Required."""
    motion: Literal["correct", "ignore"] = "correct"
    """Whether the frames of a DSC or CT series are realigned. `ignore` only checks for motion."""
    aif: Path | None = None
    """The arterial input: a mask of arterial voxels, or a text file of values of the same kind as
    the series, one per frame or beside their times. By default it is found."""
    artery_tail: ArteryTail = "mean"
    """What must be low after the first pass, for a voxel to be taken as an artery: the `mean` of
    its curve, or only the fitted `level` beneath the second pass, which can reject true ones."""
    partial_volume: Literal["correct", "ignore"] = "correct"
    """Whether a DSC input from voxels is corrected for the tissue that shares them."""
    slice_order: SliceOrder | None = None
    """Order of the slices in time, for the conventional maps. By default, from SliceTiming in the
    sidecar, or `simultaneous` if there is none."""
    multiband: Annotated[int, POSITIVE] = 1
    """Slices excited at once, with --slice-order."""
    lesion: Path | None = None
    """Mask of a lesion, to compare with its mirror image in every map."""


PERFUSION = Command(
    name="perfusion",
    summary="Transport and clearance of a tracer, and blood flow from a bolus.",
    options=PerfusionOptions,
    inputs="One 4-D NIfTI file, or one file per frame.",
    many_inputs=True,
)
