"""jmr odf"""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jmr.cli.command import Command, Outcome, ScanOptions
from jmr.cli.odf_methods import methods_text
from jmr.settings.odf import LARGEST_UNWEIGHTED_B, OdfSettings, VectorLengths

if TYPE_CHECKING:
    import numpy as np

    from jmr.cli.run import Run
    from jmr.odf import OdfFit
    from jmr.plot.report import Section


@dataclass(frozen=True, kw_only=True)
class OdfOptions(OdfSettings, ScanOptions):
    bval: Path | None = None
    """FSL's b-values. By default, the .bval file beside the scan."""
    bvec: Path | None = None
    """FSL's gradient directions. By default, the .bvec file beside the scan."""
    grad: Path | None = None
    """MRtrix's table of x y z b in world axes, instead of the two above."""
    vector_lengths: VectorLengths | None = None
    """For gradient vectors not of unit length: `scale` each b-value by the squared length, or
    `ignore` the length."""
    shells: str | None = None
    """The weighted shells to use, as b-values with commas between them. By default, all."""
    response: Path | None = None
    """One fibre's response in MRtrix's format. By default it is estimated."""
    gm_response: Path | None = None
    """Grey matter's response, for msmt with a given --response."""
    csf_response: Path | None = None
    """That of CSF, likewise."""
    l2_weight_map: Path | None = None
    """Image of factors by which the weight of the squared norm varies in space."""
    spatial_weight_map: Path | None = None
    """The same for the horizontal and the isotropic weight."""
    angular_weight_map: Path | None = None
    """The same for the angular weight."""
    dipy: bool = False
    """Also write fod_dipy: DIPY's default basis (legacy descoteaux07), in the bvec file's axes."""


def analyse(inputs: list[Path], options: OdfOptions, run: "Run") -> Outcome:
    """Spatially coherent fibre ODFs from a diffusion-weighted scan."""
    from jmr import io, odf
    from jmr.io import gradients

    image = io.read_series(inputs[0], fewest_volumes=6)
    table = io.read_gradients(
        image, options.bval, options.bvec, options.grad, vector_lengths=options.vector_lengths
    )
    used = gradients.volumes_on_shells(table, options.shells) if options.shells else slice(None)
    b_values, grid = table.b_values[used], image.grid
    response = options.response and io.read_response(options.response, b_values)
    tissue_responses = {
        tissue: gradients.read_isotropic_response(path, b_values)
        for tissue in ("gm", "csf")
        if (path := getattr(options, f"{tissue}_response"))
    }
    weight_maps = {
        name: io.read_map(path, grid)
        for name in ("l2", "spatial", "angular")
        if (path := getattr(options, f"{name}_weight_map"))
    }
    mask = run.mask(options.mask, image)
    unknowns = (
        5 * options.subdivisions**2 if options.basis == "linear" else (options.lmax + 1) ** 2 // 2
    )
    run.reserve(image, mask, bytes_per_value=12, bytes_per_voxel=1000 + 80 * unknowns)
    with run.solving(image.path):
        fit = odf.fit_odf(
            image.data[..., used],
            b_values,
            table.directions[used],
            options,
            mask=mask,
            affine=grid.affine,
            response=response,
            tissue_responses=tissue_responses,
            weight_maps=weight_maps,
            progress=run.progress,
        )

    peaks = fit.peaks.reshape(*mask.shape, -1)
    maps = {"fod": fit.fod, "peaks": peaks, "gfa": fit.gfa, "mask": fit.mask, **fit.maps}
    if options.dipy:
        maps["fod_dipy"] = odf.to_dipy_basis(fit.fod, gradients.fsl_axes(grid))
    by_gap = options.solver == "newton" and options.exactly_constrained
    return Outcome(
        title="Fibre orientations",
        grid=grid,
        maps=maps,
        files=_text_files(fit),
        summary=_summary(fit, options),
        sections=_sections(fit, grid.affine, options.lmax),
        methods=methods_text(options, fit, int((b_values > LARGEST_UNWEIGHTED_B).sum())),
        convergence=fit,
        monitored="root of the relative duality gap" if by_gap else "relative change",
    )


def _text_files(fit: "OdfFit") -> dict[str, Any]:
    import numpy as np

    from jmr.io.files import format_table
    from jmr.io.gradients import format_response

    shells = np.append([0] * bool(fit.tissue_responses), fit.shell_b_values)
    responses = {f"response_{name}": rows[:, None] for name, rows in fit.tissue_responses.items()}
    if fit.response is not None:
        responses["response"] = fit.response
    files = {f"{name}.txt": format_response(rows, shells) for name, rows in responses.items()}
    return files if fit.nodes is None else files | {"directions.txt": format_table(fit.nodes)}


def _summary(fit: "OdfFit", options: OdfOptions) -> dict[str, Any]:
    summary = {
        "model": options.model,
        "voxels": int(fit.mask.sum()),
        "shell_b_values": fit.shell_b_values.round().tolist(),
        **{f"{name}_weight": weight for name, weight in fit.weights.items()},
        "solver": fit.solver,
        "relative_duality_gap": fit.duality_gap,
    }
    return {name: value for name, value in summary.items() if value is not None}


def _sections(fit: "OdfFit", affine: "np.ndarray", lmax: int) -> "list[Section]":
    from jmr import odf, plot
    from jmr.plot.glyphs import glyph_figure
    from jmr.plot.maps import DIRECTION_KEY
    from jmr.plot.report import Section

    layers = [
        plot.Layer(fit.gfa, "GFA", (0, 1), "gray"),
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
        Section("Maps", figure=plot.map_figure(layers, affine)),
        Section(
            "ODFs",
            f"The middle of a slice, over the GFA; {DIRECTION_KEY}.",
            glyph_figure({"": (fit.fod, fit.gfa)}, affine, basis),
        ),
    ]


COMMAND = Command(name="odf", options=OdfOptions, analyse=analyse, inputs="One 4-D NIfTI file.")
