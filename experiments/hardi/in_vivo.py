"""Figures 6.11 to 6.15: the forward models, on the middle of any scan of a brain."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from nibabel import orientations

from experiments.findings import Findings, with_ratio
from experiments.hardi.drawing import glyphs, thesis_penalties
from jmr import InputError, io, odf, plot
from jmr.scan.foreground import foreground
from jmr.settings.weighting import find_shells

_LEAST_WHITE_FA, _MOST_GREY_FA = 0.4, 0.2
_CONTRAST, _PEAKS = "GFA, white over grey", "peaks in white matter"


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

    def fit(volumes: np.ndarray, mask: np.ndarray = region, **settings: Any) -> odf.OdfFit:
        used = np.append(np.flatnonzero(shell < 0), volumes)
        acquisition = (image.data[..., used], table.b_values[used], table.directions[used])
        return odf.fit_odf(*acquisition, odf.OdfSettings(**settings), mask=mask, affine=affine)

    tensor = fit(np.flatnonzero(shell == 0), brain, model="tensor").maps
    white = region & (tensor["FA"] > _LEAST_WHITE_FA)
    grey = region & (tensor["FA"] < _MOST_GREY_FA)

    if not (white.any() and grey.any()):
        raise InputError(f"The box in {scan} lacks white or grey matter. Enlarge region_voxels.")

    def side_by_side(
        title: str, volumes: np.ndarray, penalties: dict[str, dict[str, Any]], **settings: Any
    ) -> Figure:
        fits = {name: fit(volumes, **settings, **own) for name, own in penalties.items()}
        scores = [
            {
                "fit": title,
                "penalty": name,
                "directions": len(volumes),
                _PEAKS: np.any(own.peaks[white], axis=-1).sum(axis=1).mean(),
                _CONTRAST: own.gfa[white].mean() / own.gfa[grey].mean(),
            }
            for name, own in fits.items()
        ]
        rows.extend(with_ratio(scores, "gain in GFA contrast", _CONTRAST, scores[:1]))
        return glyphs({name: own.fod for name, own in fits.items()}, affine)

    def by_penalty(title: str, volumes: np.ndarray, **settings: Any) -> Figure:
        return side_by_side(title, volumes, thesis_penalties(**weights), lmax=lmax, **settings)

    def spread(index: int, count: int) -> np.ndarray:
        return _spread_out(table.directions, np.flatnonzero(shell == index), count)

    layers = [
        plot.Layer(tensor["colour_FA"] * where[..., None], "colour FA") for where in (region, brain)
    ]
    figures = {"6.11_colour_FA": plot.map_figure(layers, affine)}
    for index, b_value in enumerate(b_values):
        figures[f"6.12_b{b_value:.0f}"] = by_penalty(
            f"b = {b_value:.0f}", spread(index, directions), response_form="gaussian"
        )
    tables = {"fits": rows}
    if (shells := len(b_values)) > 1:
        lowest, highest = rows[:3], rows[-3:]
        tables["shells"] = [
            {
                "penalty": low["penalty"],
                "GFA contrast, lowest shell over highest": low[_CONTRAST] / high[_CONTRAST],
                "peaks, lowest shell over highest": low[_PEAKS] / high[_PEAKS],
            }
            for low, high in zip(lowest, highest, strict=True)
        ]
        mixed = np.concatenate([spread(index, directions // shells) for index in range(shells)])
        figures["6.13_all_shells"] = by_penalty("all shells", mixed, response_form="gaussian")
    outer = np.flatnonzero(shell == np.abs(b_values - 2000).argmin())
    explicit = {"no penalty": {"angular_weight": 0.0}, "Grad": {}}
    figures["6.14_solid_angle"] = side_by_side("solid angle", outer, explicit, model="csa", lmax=6)
    figures["6.15_solid_angle_inverted"] = by_penalty(
        "solid angle, inverted", outer, model="csa-inverse"
    )
    return Findings(figures, tables)


def _spread_out(directions: np.ndarray, volumes: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the volumes, each the furthest in direction from those before it."""
    closeness, chosen = np.abs(directions[volumes] @ directions[volumes].T), [0]
    np.fill_diagonal(closeness, np.inf)
    while len(chosen) < min(count, len(volumes)):
        chosen.append(int(closeness[chosen].max(axis=0).argmin()))
    return volumes[chosen]
