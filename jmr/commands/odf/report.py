"""The maps, tables, figures and words that `jmr odf` writes."""

import functools
from typing import Any

import numpy as np

from jmr import io, odf, plot
from jmr.commands.odf.methods import methods_text
from jmr.commands.odf.options import OdfOptions
from jmr.commands.outcome import Outcome
from jmr.io.acquisition.gradients import fsl_axes
from jmr.io.acquisition.responses import format_response
from jmr.io.files import format_table
from jmr.odf import OdfFit
from jmr.odf.sphere.harmonics import zonal_harmonics
from jmr.plot.curves import curves_drawing
from jmr.plot.glyphs import glyph_drawing
from jmr.plot.maps import DIRECTION_KEY, map_drawing, maximum_drawing
from jmr.plot.report import Section
from jmr.settings.odf import LARGEST_UNWEIGHTED_B


def odf_outcome(fit: OdfFit, grid: io.Grid, b_values: np.ndarray, options: OdfOptions) -> Outcome:
    peaks = fit.peaks.reshape(*grid.shape, -1)
    maps = {"fod": fit.fod, "peaks": peaks, "gfa": fit.gfa, "mask": fit.mask, **fit.maps}
    if options.dipy:
        maps["fod_dipy"] = odf.to_dipy_basis(fit.fod, fsl_axes(grid))
    by_gap = options.solver == "newton" and options.exactly_constrained
    return Outcome(
        title="Fibre orientations",
        grid=grid,
        maps=maps,
        files=_text_files(fit),
        summary=_summary(fit, options),
        sections=_sections(fit, grid.affine, options.lmax),
        methods=methods_text(options, fit, int((b_values > LARGEST_UNWEIGHTED_B).sum())),
        checks=fit.checks,
        convergence=fit,
        monitored="root of the relative duality gap" if by_gap else "relative change",
    )


def _text_files(fit: OdfFit) -> dict[str, Any]:
    shells = np.append([0] * bool(fit.tissue_responses), fit.shell_b_values)
    responses = {f"response_{name}": rows[:, None] for name, rows in fit.tissue_responses.items()}
    if fit.response is not None:
        responses["response"] = fit.response
    files = {f"{name}.txt": format_response(rows, shells) for name, rows in responses.items()}
    return files if fit.nodes is None else files | {"directions.txt": format_table(fit.nodes)}


def _summary(fit: OdfFit, options: OdfOptions) -> dict[str, Any]:
    density = fit.maps.get("fibre_density")
    summary = {
        "model": options.model,
        "voxels": int(fit.mask.sum()),
        # In a cohort, these two show a scan whose scale or quality is not that of the others.
        "median_fibre_density": None if density is None else float(np.median(density[fit.mask])),
        "median_gfa": float(np.median(fit.gfa[fit.mask])),
        "shell_b_values": fit.shell_b_values.round().tolist(),
        **{f"{name}_weight": weight for name, weight in fit.weights.items()},
        "solver": fit.solver,
        "relative_duality_gap": fit.duality_gap,
    }
    return {name: value for name, value in summary.items() if value is not None}


def _sections(fit: OdfFit, affine: np.ndarray, lmax: int) -> list[Section]:
    name, backdrop = "GFA", plot.Layer(fit.gfa, "GFA", (0, 1), "gray")
    if "fibre_density" in fit.maps:
        name = "fibre density"
        label = f"{name}, relative to the response"
        backdrop = plot.Layer(fit.maps["fibre_density"], label, colours="gray")
    layers = [
        backdrop,
        plot.Layer(plot.direction_colours(fit.peaks[..., 0, :]), DIRECTION_KEY),
    ]
    labels = {"FA": "FA", "ADC": "ADC (mm²/s)", "gm": "grey matter", "csf": "CSF"}
    layers += [
        plot.Layer(fit.maps[name], label, colours="gray")
        for name, label in labels.items()
        if name in fit.maps
    ]
    basis = functools.partial(odf.spherical_harmonics, lmax=lmax)
    return [
        Section("Maps", figure=map_drawing(layers, affine)),
        Section(
            "ODFs",
            f"The middle of a slice, over the {name}; {DIRECTION_KEY}.",
            glyph_drawing(fit.fod, backdrop.volume, affine, basis),
        ),
        *_response_sections(fit, affine),
    ]


def _response_sections(fit: OdfFit, affine: np.ndarray) -> list[Section]:
    if fit.response is None:
        return []
    angles_deg, rows = np.linspace(0, 90, 46), fit.response[-len(fit.shell_b_values) :]
    basis = zonal_harmonics(np.cos(np.deg2rad(angles_deg)), 2 * (rows.shape[1] - 1))
    curves = {
        f"b = {b:.0f}": (angles_deg, basis @ row)
        for b, row in zip(fit.shell_b_values, rows, strict=True)
    }
    figure = curves_drawing(curves, "angle between gradient and fibre (°)", "signal")
    text = "The signal of one fibre. It should rise steadily with the angle."
    sections = [Section("Response", text, figure)]
    if (chosen := fit.maps.get("response_voxels")) is not None:
        heights = np.linalg.norm(fit.peaks[..., 0, :], axis=-1)
        layer = plot.Layer(
            heights, "highest peak along the line of sight", None, "gray", chosen > 0
        )
        text = "They are outlined in red. In a brain they should lie in the large, straight tracts."
        sections.append(Section("The response's voxels", text, maximum_drawing(layer, affine)))
    return sections
