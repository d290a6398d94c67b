"""jmr mrf"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from jmr.cli.command import Command, Outcome, ScanOptions
from jmr.errors import InputError
from jmr.settings.base import Bounds
from jmr.settings.relax import MrfSettings

if TYPE_CHECKING:
    from jmr import relax
    from jmr.cli.run import Run


@dataclass(frozen=True, kw_only=True)
class MrfOptions(MrfSettings, ScanOptions):
    sequence: Path | None = None
    """Table of the pulses, with the columns flip_deg and tr_ms, and perhaps te_ms and phase_deg."""
    inversion_time_ms: Annotated[float | None, Bounds(at_least=0, at_most=1e4)] = None
    """Time from an inversion to the first pulse, in ms. By default, InversionTime in the sidecar;
    without that there is no inversion."""
    dictionary: Path | None = None
    """A dictionary to use instead of a sequence, such as an earlier result's dictionary.npz."""
    b1: Path | None = None
    """Map of the transmit field, in percent or as a ratio."""


def analyse(inputs: list[Path], options: MrfOptions, run: "Run") -> Outcome:
    """T1, T2 and tissue components from a fingerprinting series."""
    from jmr import io, plot, relax
    from jmr.cli.relaxometry import component_section, component_table, describe
    from jmr.io.files import format_tsv
    from jmr.io.transmit import read_b1
    from jmr.plot.report import Section

    image = io.upright(io.read_series(inputs[0], keep_phase=True))
    grid, model, mask = image.grid, _read_model(image.path, options), run.mask(options.mask, image)
    b1 = None if options.b1 is None else read_b1(options.b1, grid, mask)
    run.reserve(image, mask, bytes_per_value=24, bytes_per_voxel=2000)
    with run.solving(image.path):
        fit = relax.fit_mrf(
            image.data, model, options, mask=mask, b1=b1, seed=options.seed, progress=run.progress
        )

    dictionary = fit.dictionary
    maps = {
        "T1map": fit.t1_ms / 1000,
        "T2map": fit.t2_ms / 1000,
        "M0map": fit.m0,
        "residual": fit.residual,
        "mask": fit.mask,
    }
    layers = [
        plot.Layer(fit.t1_ms, "T1 (ms)", colours="magma"),
        plot.Layer(fit.t2_ms, "T2 (ms)"),
        plot.Layer(fit.m0, "M0 (the scan's units)", colours="gray"),
        plot.Layer(100 * fit.residual, "residual (% of the signal)", colours="cividis"),
    ]
    if len(dictionary.b1) > 1:
        maps["TB1map"] = 100 * fit.b1
        layers.append(plot.Layer(maps["TB1map"], "B1 (%)", (60, 140)))
    files: dict = {"dictionary.npz": lambda path: io.write_dictionary(path, **vars(dictionary))}
    sections = [Section("Best single tissue", figure=plot.map_figure(layers, grid.affine))]
    methods = (
        f"Each voxel was matched to a dictionary of {len(dictionary.t1_ms)} pairs of T1 and T2, "
        f"compressed to rank {dictionary.atoms.shape[-1]}."
    )
    if len(fit.component_t1_ms):
        table = component_table(
            fit.components, t1_ms=fit.component_t1_ms, t2_ms=fit.component_t2_ms
        )
        maps["components"], files["components.tsv"] = fit.components, format_tsv(table)
        sections.append(component_section(fit.components, table, grid))
        methods += f" {describe(options, fit.sparsity)}"
    return Outcome(
        title="Fingerprinting",
        grid=grid,
        maps=maps,
        files=files,
        summary={
            "voxels": int(fit.mask.sum()),
            "atoms": len(dictionary.t1_ms),
            "components": len(fit.component_t1_ms),
            "sparsity": fit.sparsity,
        },
        sections=sections,
        methods=methods,
        convergence=fit,
        monitored="relative change of the weights",
    )


def _read_model(scan: Path, options: MrfOptions) -> "relax.FingerprintTrain | relax.Dictionary":
    from jmr import io, relax
    from jmr.io.sequences import read_inversion_time_ms

    if options.dictionary is not None:
        if options.sequence is not None or options.inversion_time_ms is not None:
            raise InputError(
                "A --dictionary already holds its sequence and inversion. Give only it."
            )
        return relax.Dictionary(**io.read_dictionary(options.dictionary))
    if options.sequence is None:
        raise InputError(f"Say how {scan} was acquired, with --sequence or --dictionary.")
    delay_ms = read_inversion_time_ms(scan, options.inversion_time_ms)
    return relax.FingerprintTrain(**io.read_sequence(options.sequence), inversion_time_ms=delay_ms)


COMMAND = Command(
    name="mrf", options=MrfOptions, analyse=analyse, inputs="One 4-D series, real or complex."
)
