"""jmr track"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from jmr.cli.command import Command, Outcome, RunOptions
from jmr.errors import InputError, warn
from jmr.settings.base import Bounds
from jmr.settings.odf import TrackSettings

if TYPE_CHECKING:
    from jmr.cli.run import Run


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


def analyse(inputs: list[Path], options: TrackOptions, run: "Run") -> Outcome:
    """Deterministic fibre tracks through an ODF image."""
    import numpy as np

    from jmr import io, odf
    from jmr.io.tracks import write_tracks
    from jmr.plot.glyphs import tracks_figure
    from jmr.plot.maps import DIRECTION_KEY
    from jmr.plot.report import Section

    image = io.read_series(inputs[0], fewest_volumes=6)
    fod, grid = np.nan_to_num(image.data, nan=0, posinf=0, neginf=0), image.grid
    if image.path.name.startswith("fod_dipy"):
        raise InputError(f"{image.path} is in DIPY's basis. Give the fod.nii.gz beside it.")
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
    if not tracks:
        warn("No track was long enough. Lower --cutoff, --min-gfa or --min-length.")

    step_mm = options.step_mm or float(grid.voxel_size_mm.min()) / 2
    lengths_mm = [step_mm * (len(track) - 1) for track in tracks]
    figure = tracks_figure({"": tracks}, odf.generalised_anisotropy(fod), grid.affine)
    return Outcome(
        title="Fibre tracks",
        files={f"tracks.{options.track_format}": lambda path: write_tracks(path, tracks, grid)},
        summary={
            "seeds": len(seeds_mm),
            "tracks": len(tracks),
            "median_length_mm": float(np.median(lengths_mm or [0])),
        },
        sections=[Section("Tracks", f"A sample, projected over the GFA; {DIRECTION_KEY}.", figure)],
        methods=(
            f"Streamlines were started at {len(seeds_mm)} random points, in both senses of the "
            f"ODF's maximum, and advanced in steps of {step_mm:.3g} mm along the largest value of "
            f"the trilinearly interpolated ODF within {options.angle_deg:g}° of the last step "
            "(Algorithm 6.1 in C. Rügge, Spatial Coherence Enhancing Reconstructions for High "
            "Angular Resolution Diffusion MRI, doctoral thesis, Göttingen, 2015). They ended on "
            f"leaving the mask or where that value fell below {options.cutoff:g} of the 95th "
            "percentile of the peak amplitudes"
            + (f" or the GFA below {options.min_gfa:g}" if options.min_gfa else "")
            + f". They were cut at {options.max_length_mm:g} mm, and those shorter than "
            f"{options.min_length_mm:g} mm were dropped."
        ),
    )


COMMAND = Command(
    name="track",
    options=TrackOptions,
    analyse=analyse,
    inputs="One ODF image in MRtrix's basis, such as the fod.nii.gz of jmr odf.",
)
