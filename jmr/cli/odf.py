"""jmr odf"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from jmr.cli.command import Command, Outcome, ScanOptions
from jmr.settings.odf import OdfSettings

if TYPE_CHECKING:
    from jmr.cli.run import Run


@dataclass(frozen=True, kw_only=True)
class OdfOptions(OdfSettings, ScanOptions):
    bval: Path | None = None
    """FSL's b-values. By default, the .bval file beside the scan."""
    bvec: Path | None = None
    """FSL's gradient directions. By default, the .bvec file beside the scan."""
    grad: Path | None = None
    """MRtrix's table of x y z b in world axes, instead of the two above."""
    response: Path | None = None
    """One fibre's response in MRtrix's format. By default it is estimated."""


def analyse(inputs: list[Path], options: OdfOptions, run: "Run") -> Outcome:
    """Spatially coherent fibre ODFs from a diffusion-weighted scan."""
    from jmr import io, odf, plot
    from jmr.io.gradients import format_response
    from jmr.plot.maps import DIRECTION_KEY
    from jmr.plot.report import Section

    image = io.read_series(inputs[0], fewest_volumes=6)
    table = io.read_gradients(image, options.bval, options.bvec, options.grad)
    response = None if options.response is None else io.read_response(options.response)
    mask, affine = run.mask(options.mask, image), image.grid.affine
    with run.solving(image.path):
        fit = odf.fit_odf(
            image.data,
            table.b_values,
            table.directions,
            options,
            mask=mask,
            affine=affine,
            response=response,
            progress=run.progress,
        )

    gfa = plot.Layer(fit.gfa, "GFA", (0, 1), "gray")
    main_peak = plot.Layer(plot.direction_colours(fit.peaks[..., 0, :]), DIRECTION_KEY)
    backdrop = plot.Layer(fit.gfa, "GFA", (0, 3), "gray")
    return Outcome(
        title="Fibre orientations",
        grid=image.grid,
        maps={
            "fod": fit.fod,
            "peaks": fit.peaks.reshape(*mask.shape, -1),
            "gfa": fit.gfa,
            "mask": fit.mask,
        },
        files={"response.txt": format_response(fit.response, fit.shell_b_values)},
        summary={
            "voxels": int(fit.mask.sum()),
            "shell_b_values": fit.shell_b_values.round().tolist(),
            "horizontal_weight": fit.horizontal_weight,
            "angular_weight": fit.angular_weight,
        },
        sections=[
            Section("Maps", figure=plot.map_figure([gfa, main_peak], affine)),
            Section("Peaks", DIRECTION_KEY, plot.peaks_figure(fit.peaks, backdrop, affine)),
        ],
        methods=(
            f"Fibre ODFs were found by non-negative spherical deconvolution to order "
            f"{options.lmax}, with the penalty {options.penalty} (C. Rügge, Spatial Coherence "
            "Enhancing Reconstructions for High Angular Resolution Diffusion MRI, doctoral thesis, "
            "Göttingen, 2015). Harmonics are in MRtrix's basis and in world axes."
        ),
        convergence=fit,
        monitored="relative step",
    )


COMMAND = Command(name="odf", options=OdfOptions, analyse=analyse, inputs="One 4-D NIfTI file.")
