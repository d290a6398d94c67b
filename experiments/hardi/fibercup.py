"""Figures 6.3 to 6.7: both bases, the three penalties, tracking, and no constraint."""

from pathlib import Path
from typing import Any

import numpy as np

from experiments.findings import Findings
from experiments.hardi.drawing import glyphs, thesis_penalties
from jmr import io, odf, plot
from jmr.plot.glyphs import tracks_figure
from jmr.scan.foreground import dilated

_VARIANTS: dict[str, dict[str, Any]] = {
    "linear": {"basis": "linear"},
    "harmonic": {},
    "unconstrained": {"negativity_weight": 0.0},
}


def reconstruct(
    *,
    seed: int,
    fibercup: Path,
    variant: str,
    lmax: int,
    weights: dict[str, float],
    regions: dict[str, list[int]],
    seeds: dict[str, list[int]],
) -> Findings:
    """`regions` and `seeds` are boxes of voxels: first x, first y, and their side."""
    image = io.read_series(fibercup / "acq-averaged_b-1500.nii.gz")
    table, affine = io.read_gradients(image), image.grid.affine
    fibres = io.read_mask(fibercup / "mask.nii.gz", image.grid)
    scan = (image.data, table.b_values, table.directions)
    response = odf.fit_odf(
        *scan, odf.OdfSettings(penalty="l2"), mask=fibres, affine=affine
    ).response
    fits = {
        name: odf.fit_odf(
            *scan,
            odf.OdfSettings(lmax=lmax, **_VARIANTS[variant], **penalty),
            mask=dilated(fibres, 2),  # the margin shows how far bundles leak
            affine=affine,
            response=response,
        )
        for name, penalty in thesis_penalties(**weights).items()
    }

    layers = [plot.Layer(fit.gfa, f"GFA, {name}", (0, 1), "gray") for name, fit in fits.items()]
    figures, rows = {"gfa": plot.map_figure(layers, affine)}, []
    for place, box in regions.items():
        figures[place] = glyphs({name: fit.fod[_box(box)] for name, fit in fits.items()}, affine)
    for place, box in seeds.items():
        region = np.zeros_like(fibres)
        region[_box(box)] = fibres[_box(box)]
        seeds_mm = odf.seed_points_mm(region, affine, 4, seed)
        tracks = {
            name: odf.track_fibres(fit.fod, affine, seeds_mm, mask=fibres)
            for name, fit in fits.items()
        }
        figures[f"tracks_from_{place}"] = tracks_figure(tracks, fibres * 1.0, affine)
        for name, found in tracks.items():
            lengths_mm = [np.linalg.norm(np.diff(track, axis=0), axis=1).sum() for track in found]
            rows.append(
                {"seeds": place, "penalty": name, "median length (mm)": np.median(lengths_mm)}
            )
    return Findings(figures, {"tracks": rows})


def _box(box: list[int]) -> tuple[slice, slice]:
    x, y, side = box
    return slice(x, x + side), slice(y, y + side)
