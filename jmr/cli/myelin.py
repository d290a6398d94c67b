"""jmr myelin"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from jmr.cli.command import Command, Outcome, ScanOptions
from jmr.settings.base import POSITIVE, Bounds
from jmr.settings.relax import MyelinSettings

if TYPE_CHECKING:
    from jmr.cli.run import Run

THESIS = "M. Nagtegaal, master's thesis on SPIJN, TU Berlin, 2018"


@dataclass(frozen=True, kw_only=True)
class MyelinOptions(MyelinSettings, ScanOptions):
    echo_spacing_ms: Annotated[float | None, POSITIVE] = None
    """Time between echoes, in ms. By default, from EchoTime in the sidecars."""
    first_echo_ms: Annotated[float | None, POSITIVE] = None
    """Time of the first echo, in ms. By default, from the sidecars, or else one spacing."""
    refocusing_deg: Annotated[float, Bounds(at_least=60, at_most=180)] = 180.0
    """Nominal angle of the refocusing pulses, in degrees."""
    b1: Path | None = None
    """Map of the transmit field, in percent or as a ratio. By default it is estimated."""


def analyse(inputs: list[Path], options: MyelinOptions, run: "Run") -> Outcome:
    """Myelin water fraction from a multi-echo spin-echo scan."""
    from jmr import io, plot, relax
    from jmr.io.files import format_tsv
    from jmr.io.transmit import read_b1
    from jmr.plot.report import Section

    echoes = io.read_echo_series(inputs, options.echo_spacing_ms, options.first_echo_ms)
    image, grid = echoes.image, echoes.image.grid
    mask = run.mask(options.mask, image, slice(0, 4))
    b1 = None if options.b1 is None else read_b1(options.b1, grid, mask)
    train = relax.SpinEchoTrain(
        image.data.shape[3], echoes.spacing_ms, echoes.first_echo_ms, options.refocusing_deg
    )
    with run.solving(image.path):
        fit = relax.fit_myelin(
            image.data,
            train,
            options,
            mask=mask,
            voxel_size_mm=grid.voxel_size_mm,
            b1=b1,
            seed=options.seed,
            progress=run.progress,
        )

    maps = {
        "MWFmap": 100 * fit.myelin_fraction,
        "TB1map": 100 * fit.b1,
        "components": fit.components,
        "residual": fit.residual,
        "mask": fit.mask,
    }
    totals = fit.components.sum(axis=(0, 1, 2), dtype=float)
    table = {"t2_ms": fit.component_t2_ms, "share_percent": 100 * totals / totals.sum()}
    layers = [
        plot.Layer(maps["MWFmap"], "myelin water fraction (%)", (0, 25), "magma"),
        plot.Layer(maps["TB1map"], "B1 (%)", (60, 110)),
        plot.Layer(100 * fit.residual, "residual (% of the signal)", colours="cividis"),
    ]
    return Outcome(
        title="Myelin water",
        grid=grid,
        maps=maps,
        files={"components.tsv": format_tsv(table)},
        summary={
            "voxels": int(fit.mask.sum()),
            "mean_MWF_percent": float(maps["MWFmap"][fit.mask].mean()),
            "components": len(fit.component_t2_ms),
            "sparsity": fit.sparsity,
            "echo_spacing_ms": echoes.spacing_ms,
        },
        sections=[Section("Maps", figure=plot.map_figure(layers, grid.affine))],
        methods=f"Echo trains were fitted with the method {options.method} ({THESIS}).",
        convergence=fit,
        monitored="relative change of the weights",
    )


COMMAND = Command(
    name="myelin",
    options=MyelinOptions,
    analyse=analyse,
    inputs="One 4-D NIfTI file, or one file per echo.",
    many_inputs=True,
)
