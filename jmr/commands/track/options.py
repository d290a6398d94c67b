"""The options of `jmr track`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from jmr.commands.declaration import Command, RunOptions
from jmr.settings.base import Bounds
from jmr.settings.odf import TrackSettings


@dataclass(frozen=True, kw_only=True)
class TrackOptions(TrackSettings, RunOptions):
    mask: Path | None = None
    """Voxels that tracks may enter. By default, all where the ODF is not zero."""
    seeds: Path | None = None
    """Mask of the voxels to start from. By default, all that tracks may enter."""
    seeds_per_voxel: Annotated[int, Bounds(at_least=1, at_most=1000)] = 1
    """Random starting points in each of those voxels."""
    track_format: Literal["tck", "trk"] = "tck"
    """MRtrix's or TrackVis's."""


TRACK = Command(
    name="track",
    summary="Deterministic fibre tracks through an ODF image.",
    options=TrackOptions,
    inputs="One ODF image in MRtrix's basis, such as the fod.nii.gz of jmr odf.",
)
