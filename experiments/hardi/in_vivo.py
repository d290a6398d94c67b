"""Figures 6.11 to 6.15: the forward models, on the middle of any scan of a brain."""

from pathlib import Path
from typing import Any

import numpy as np
from nibabel import orientations

from experiments.findings import Findings
from experiments.hardi.drawing import glyphs, thesis_penalties
from jmr import io, odf, plot
from jmr.odf.scan import find_shells
from jmr.scan.foreground import foreground


def compare_models(
    *,
    seed: int,
    scan: Path,
    region_voxels: list[int],
    directions: int,
    lmax: int,
    weights: dict[str, float],
) -> Findings:
    """`region_voxels` is the fitted box's size from left to right, back to front and upwards."""
    image = io.read_series(scan)
    table, affine = io.read_gradients(image), image.grid.affine
    shell, b_values = find_shells(table.b_values)
    brain = foreground(image.data[..., shell >= 0].mean(axis=-1))
    sides = np.array(region_voxels)[orientations.io_orientation(affine)[:, 0].astype(int)]
    first = np.maximum(np.argwhere(brain).mean(axis=0) + 0.5 - sides / 2, 0).round().astype(int)
    region, box = np.zeros_like(brain), tuple(map(slice, first, first + sides))
    region[box] = brain[box]
    rows = []

    def fit(title: str, volumes: np.ndarray, mask: np.ndarray = region, **settings: Any) -> Any:
        used = np.append(np.flatnonzero(shell < 0), volumes)
        acquisition = (image.data[..., used], table.b_values[used], table.directions[used])
        result = odf.fit_odf(*acquisition, odf.OdfSettings(**settings), mask=mask, affine=affine)
        peaks = np.any(result.peaks[result.mask], axis=-1).sum(axis=1).mean()
        gfa = result.gfa[result.mask].mean()
        rows.append(
            {"fit": title, "directions": len(volumes), "mean GFA": gfa, "mean peaks": peaks}
        )
        return result

    def by_penalty(title: str, volumes: np.ndarray, **settings: Any) -> Any:
        fods = {
            name: fit(f"{title}, {name}", volumes, lmax=lmax, **settings, **penalty).fod
            for name, penalty in thesis_penalties(**weights).items()
        }
        return glyphs(fods, affine)

    def spread(index: int, count: int) -> np.ndarray:
        return _spread_out(table.directions, np.flatnonzero(shell == index), count)

    colours = fit("tensor", np.flatnonzero(shell == 0), brain, model="tensor").maps["colour_FA"]
    layers = [plot.Layer(colours * where[..., None], "colour FA") for where in (region, brain)]
    figures = {"6.11_colour_FA": plot.map_figure(layers, affine)}
    for index, b_value in enumerate(b_values):
        figures[f"6.12_b{b_value:.0f}"] = by_penalty(
            f"b = {b_value:.0f}", spread(index, directions), response_form="gaussian"
        )
    if (shells := len(b_values)) > 1:
        mixed = np.concatenate([spread(index, directions // shells) for index in range(shells)])
        figures["6.13_all_shells"] = by_penalty("all shells", mixed, response_form="gaussian")
    outer = np.flatnonzero(shell == np.abs(b_values - 2000).argmin())
    explicit = {
        title: fit(f"solid angle, {title}", outer, model="csa", lmax=6, angular_weight=weight).fod
        for title, weight in (("no penalty", 0.0), ("Grad", None))
    }
    figures["6.14_solid_angle"] = glyphs(explicit, affine)
    figures["6.15_solid_angle_inverted"] = by_penalty("solid angle", outer, model="csa-inverse")
    return Findings(figures, {"fits": rows})


def _spread_out(directions: np.ndarray, volumes: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the volumes, each the furthest in direction from those before it."""
    closeness, chosen = np.abs(directions[volumes] @ directions[volumes].T), [0]
    np.fill_diagonal(closeness, np.inf)
    while len(chosen) < min(count, len(volumes)):
        chosen.append(int(closeness[chosen].max(axis=0).argmin()))
    return volumes[chosen]
