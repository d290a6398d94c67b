"""The maps, tables, figures and words that `jmr mrf` writes."""

from jmr import io, plot, relax
from jmr.commands.components import component_section, component_table, describe
from jmr.commands.mrf.options import MrfOptions
from jmr.commands.outcome import Outcome
from jmr.io.files import format_tsv
from jmr.plot.report import Section


def mrf_outcome(fit: relax.MrfFit, grid: io.Grid, options: MrfOptions) -> Outcome:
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
        checks=fit.checks,
        convergence=fit,
        monitored="relative change of the weights",
    )
