"""`jmr track`: read the ODFs, and follow them."""

from pathlib import Path

import numpy as np

from jmr import io, odf
from jmr.commands.outcome import Outcome
from jmr.commands.run import Run
from jmr.commands.track.options import TrackOptions
from jmr.commands.track.report import track_outcome
from jmr.errors import InputError


def analyse(inputs: list[Path], options: TrackOptions, run: Run) -> Outcome:
    image = io.read_series(inputs[0], fewest_volumes=6)
    fod, grid = np.nan_to_num(image.data, nan=0, posinf=0, neginf=0), image.grid
    if "fod_dipy" in image.path.name or "fodDipy" in image.path.name:
        raise InputError(f"{image.path} is in DIPY's basis. Give the plain fod beside it.")
    mask = np.any(fod, axis=-1)
    if options.mask is not None:
        mask &= io.read_mask(options.mask, grid)
    region = mask if options.seeds is None else io.read_mask(options.seeds, grid) & mask
    if mask.any() and not region.any():
        raise InputError(f"No seed in {options.seeds} lies on an ODF in the mask. Check the seeds.")
    with run.solving(image.path):
        seeds_mm = odf.seed_points_mm(region, grid.affine, options.seeds_per_voxel, options.seed)
        tracks = odf.track_fibres(
            fod, grid.affine, seeds_mm, options, mask=mask, progress=run.progress
        )
    return track_outcome(tracks, len(seeds_mm), fod, grid, options)
