"""Figures 6.2 to 6.7: both bases, the three penalties, tracking, and no constraint."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from nibabel.affines import apply_affine

from experiments.findings import Findings
from experiments.hardi.drawing import glyphs, thesis_penalties
from jmr import io, odf, plot
from jmr.plot.figures.glyphs import tracks_figure
from jmr.plot.maps import upright, upright_size_mm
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
    goals: dict[str, list[int]] | None = None,
    draw: bool = True,
) -> Findings:
    """`regions`, `seeds` and `goals` are boxes of voxels: first x, first y, and their side.

    A goal lies on the true bundle from the seeds of the same name.
    """
    fibres, affine, fits = _fits(fibercup, variant, lmax, **weights)
    harmonic = _fits(fibercup, "harmonic", lmax, **weights)[2]
    likeness = [
        {
            "penalty": name,
            "correlation with the harmonic fit": _correlation(
                fit.fod[fibres], harmonic[name].fod[fibres]
            ),
        }
        for name, fit in fits.items()
    ]

    layers = [
        plot.Layer(fit.gfa, f"GFA with {name} (no unit)", (0, 1), "gray")
        for name, fit in fits.items()
    ]
    figures, rows = {"gfa": plot.map_figure(layers, affine)}, []
    if variant == "harmonic":
        figures["figure_6.2"] = _regions_figure(fibercup, regions)
    for place, box in regions.items() if draw else ():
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
            row = {"seeds": place, "penalty": name, "median length (mm)": _median_length_mm(found)}
            if goal := (goals or {}).get(place):
                share, plain = (_share_in(goal, own, affine) for own in (found, tracks["L²"]))
                row |= {
                    "share that reach the goal": share,
                    "gain in that share over L²": share - plain,
                }
            rows.append(row)
    return Findings(figures, {"tracks": rows, "likeness": likeness})


@functools.cache
def _fits(
    fibercup: Path, variant: str, lmax: int, **weights: float
) -> tuple[np.ndarray, np.ndarray, dict[str, odf.OdfFit]]:
    """The mask of the bundles, the affine, and a fit for each penalty."""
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
    return fibres, affine, fits


def _regions_figure(fibercup: Path, regions: dict[str, list[int]]) -> Figure:
    """The unweighted image, turned as the other figures are, with a frame around each region."""
    image = io.read_series(fibercup / "acq-averaged_b-1500.nii.gz")
    unweighted = image.data[..., io.read_gradients(image).b_values.argmin()]
    volume, size_mm = upright(unweighted, image.grid.affine), upright_size_mm(image.grid.affine)
    figure = Figure(figsize=(6.4, 5.4), layout="constrained")
    axes, (width_mm, height_mm, _) = figure.subplots(), volume.shape * size_mm
    plane, extent = volume[:, :, volume.shape[2] // 2].T, (0, width_mm, 0, height_mm)
    figure.colorbar(
        axes.imshow(plane, "gray", origin="lower", extent=extent), label="signal at b = 0 (a.u.)"
    )
    axes.set(xlabel="left to right (mm)", ylabel="back to front (mm)")
    backing = {"color": "black", "pad": 1}
    for place, box in regions.items():
        region = np.zeros(unweighted.shape, bool)
        region[_box(box)] = True
        x_mm, y_mm, _ = np.argwhere(upright(region, image.grid.affine)).min(axis=0) * size_mm
        sides_mm = box[2] * size_mm[:2]
        axes.add_patch(Rectangle((x_mm, y_mm), *sides_mm, fill=False, color="orange"))
        axes.text(x_mm, y_mm - 2, place.replace("_", " "), color="orange", va="top", bbox=backing)
    return figure


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Of the ODFs' shapes, that is without order 0, over all voxels."""
    first, second = first[:, 1:], second[:, 1:]
    return float(np.sum(first * second) / (np.linalg.norm(first) * np.linalg.norm(second)))


def _median_length_mm(tracks: Sequence[np.ndarray]) -> float:
    return float(np.median([np.linalg.norm(np.diff(t, axis=0), axis=1).sum() for t in tracks]))


def _share_in(box: list[int], tracks: Sequence[np.ndarray], affine: np.ndarray) -> float:
    """Of the tracks, those that pass through a box."""
    *corner, side = box
    offsets = (apply_affine(np.linalg.inv(affine), t)[:, :2].round() - corner for t in tracks)
    return float(np.mean([((own >= 0) & (own < side)).all(axis=1).any() for own in offsets]))


def _box(box: list[int]) -> tuple[slice, slice]:
    x, y, side = box
    return slice(x, x + side), slice(y, y + side)
