"""The maps, tables, figures and words that `jmr track` writes."""

import numpy as np

from jmr import io, odf
from jmr.commands.outcome import Outcome
from jmr.commands.track.options import TrackOptions
from jmr.odf.tracking import length_limits_mm
from jmr.plot.figures.glyphs import tracks_figure
from jmr.plot.maps import DIRECTION_KEY
from jmr.plot.report import Section
from jmr.scan import Check


def track_outcome(
    tracks: list[np.ndarray], seeds: int, fod: np.ndarray, grid: io.Grid, options: TrackOptions
) -> Outcome:
    step_mm = options.step_mm or float(grid.voxel_size_mm.min()) / 2
    lengths_mm = [step_mm * (len(track) - 1) for track in tracks]
    shortest_mm, longest_mm = length_limits_mm(options, grid.shape, grid.affine)
    figure = tracks_figure({"": tracks}, odf.generalised_anisotropy(fod), grid.affine)
    found = Check.of(
        "tracks",
        len(tracks) > 0,
        len(tracks) / seeds,
        f"{len(tracks):,} of {seeds:,} seeds gave a track.",
        "No track was long enough. Lower --cutoff, --min-gfa or --min-length.",
    )
    return Outcome(
        checks=(found,),
        title="Fibre tracks",
        files={f"tracks.{options.track_format}": lambda path: io.write_tracks(path, tracks, grid)},
        summary={
            "seeds": seeds,
            "tracks": len(tracks),
            "median_length_mm": float(np.median(lengths_mm or [0])),
        },
        sections=[Section("Tracks", f"A sample, projected over the GFA; {DIRECTION_KEY}.", figure)],
        methods=(
            f"Streamlines were started at {seeds} random points, in both senses of the "
            f"ODF's maximum, and advanced in steps of {step_mm:.3g} mm along the largest value of "
            f"the trilinearly interpolated ODF within {options.angle_deg:g}° of the last step "
            "(Algorithm 6.1 in C. Rügge, Spatial Coherence Enhancing Reconstructions for High "
            "Angular Resolution Diffusion MRI, doctoral thesis, Göttingen, 2015). They ended on "
            f"leaving the mask or where that value fell below {options.cutoff:g} of the 95th "
            "percentile of the peak amplitudes"
            + (f" or the GFA below {options.min_gfa:g}" if options.min_gfa else "")
            + f". They were cut at {longest_mm:.3g} mm, and those shorter than "
            f"{shortest_mm:.3g} mm were dropped."
        ),
    )
