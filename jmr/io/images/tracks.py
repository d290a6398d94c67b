"""Streamlines, in MRtrix's and TrackVis's formats."""

from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from jaxtyping import Float
from nibabel.streamlines.header import Field
from nibabel.streamlines.tck import TckFile
from nibabel.streamlines.tractogram import Tractogram
from nibabel.streamlines.trk import TrkFile

from jmr.io.images.grid import Grid


def write_tracks(
    path: str | Path, tracks_mm: Sequence[Float[np.ndarray, "_ 3"]], grid: Grid
) -> None:
    """Write points in world axes as .tck, or as .trk, which records the grid they lie on."""
    tractogram = Tractogram(tracks_mm, affine_to_rasmm=np.eye(4))
    if Path(path).suffix != ".trk":
        TckFile(tractogram).save(str(path))
        return
    header = {
        Field.VOXEL_TO_RASMM: grid.affine,
        Field.VOXEL_SIZES: grid.voxel_size_mm,
        Field.DIMENSIONS: grid.shape,
        Field.VOXEL_ORDER: "".join(map(str, nib.aff2axcodes(grid.affine))),
    }
    TrkFile(tractogram, header).save(str(path))
