"""jmr myelin"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from jmr.cli.command import Command, Outcome, ScanOptions
from jmr.settings.base import POSITIVE, Bounds
from jmr.settings.relax import MyelinSettings

if TYPE_CHECKING:
    from jmr.cli.run import Run


@dataclass(frozen=True, kw_only=True)
class MyelinOptions(MyelinSettings, ScanOptions):
    echo_spacing_ms: Annotated[float | None, POSITIVE] = None
    """Time between echoes, in ms. By default, from EchoTime in the sidecars."""
    first_echo_ms: Annotated[float | None, POSITIVE] = None
    """Time of the first echo, in ms. By default, from the sidecars, or else one spacing."""
    refocusing_deg: Annotated[float, Bounds(at_least=60, at_most=180)] = 180.0
    """Nominal angle of the refocusing pulses, in degrees."""
    drop_echoes: Annotated[
        tuple[Annotated[int, POSITIVE], ...], Parameter(consume_multiple=True)
    ] = ()
    """Echoes to leave out, counting from 1. The others keep their times."""
    b1: Path | None = None
    """Map of the transmit field, in percent or as a ratio. By default it is estimated."""
    spectrum: bool = False
    """Also write every voxel's weights on the whole T2 grid."""


def analyse(inputs: list[Path], options: MyelinOptions, run: "Run") -> Outcome:
    """Myelin water fraction from a multi-echo spin-echo scan."""
    from jmr import io, plot, relax
    from jmr.cli.relaxometry import component_section, component_table, describe
    from jmr.io.files import format_tsv
    from jmr.io.transmit import read_b1
    from jmr.numerics.voxels import unmask
    from jmr.plot.report import Section

    echoes = io.read_echo_series(inputs, options.echo_spacing_ms, options.first_echo_ms)
    image = io.upright(echoes.image)
    grid, mask = image.grid, run.mask(options.mask, image, slice(0, 4))
    spectra = 8 * options.t2_count * options.spectrum
    run.reserve(image, mask, bytes_per_value=24, bytes_per_voxel=1500 + 3 * spectra)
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
        "IEWFmap": 100 * fit.ie_fraction,
        "T2map_myelin": fit.myelin_t2_ms / 1000,
        "T2map_ie": fit.ie_t2_ms / 1000,
        "TB1map": 100 * fit.b1,
        "components": fit.components,
        "residual": fit.residual,
        "mask": fit.mask,
    }
    layers = [
        plot.Layer(maps["MWFmap"], "myelin water fraction (%)", (0, 25), "magma"),
        plot.Layer(fit.ie_t2_ms, "intra- and extracellular T2 (ms)", (40, 120)),
        plot.Layer(maps["TB1map"], "B1 (%)", (60, 110)),
        plot.Layer(100 * fit.residual, "residual (% of the signal)", colours="cividis"),
    ]
    if fit.myelin_fraction_deviation is not None:
        maps["MWFsd"] = 100 * fit.myelin_fraction_deviation
        layers.insert(1, plot.Layer(maps["MWFsd"], "its standard deviation (points)"))
    table = component_table(fit.components, t2_ms=fit.component_t2_ms)
    files: dict = {"components.tsv": format_tsv(table)}
    if options.spectrum:
        maps["spectrum"] = unmask(fit.spectra.astype("f4").toarray(), fit.mask)
        files["spectrum.tsv"] = format_tsv({"t2_ms": fit.t2_ms})
    return Outcome(
        title="Myelin water",
        grid=grid,
        maps=maps,
        files=files,
        summary={
            "voxels": int(fit.mask.sum()),
            "mean_MWF_percent": float(maps["MWFmap"][fit.mask].mean()),
            "components": len(fit.component_t2_ms),
            "sparsity": fit.sparsity,
            "echo_spacing_ms": echoes.spacing_ms,
        },
        sections=[
            Section("Maps", figure=plot.map_figure(layers, grid.affine)),
            component_section(fit.components, table, grid),
        ],
        methods=f"{_describe_model(options)} {describe(options, fit.sparsity)}",
        convergence=fit,
        monitored="relative change of the weights",
    )


def _describe_model(options: MyelinOptions) -> str:
    model = "exponentials" if options.model == "exponential" else "extended phase graphs"
    b1 = "measured" if options.b1 else f"estimated and smoothed over {options.b1_smoothing_mm:g} mm"
    (shortest, longest), (low, high) = options.t2_range_ms, options.windows_ms["myelin water"]
    return (
        f"Echo trains were modelled by {model} for {options.t2_count} values of T2 from "
        f"{shortest:g} to {longest:g} ms. "
        + f"B1 was {b1}. " * (options.model != "exponential")
        + f"Myelin water is the magnetisation with T2 from {low:g} to {high:g} ms."
    )


COMMAND = Command(
    name="myelin",
    options=MyelinOptions,
    analyse=analyse,
    inputs="One 4-D NIfTI file, or one file per echo.",
    many_inputs=True,
)
