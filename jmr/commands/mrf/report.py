"""The maps, tables, figures and words that `jmr mrf` writes."""

import numpy as np

from jmr import io, plot, relax
from jmr.commands.components import component_section, component_table, describe
from jmr.commands.mrf.kspace import Reconstructed
from jmr.commands.mrf.options import MrfOptions
from jmr.commands.outcome import Outcome
from jmr.io.files import format_tsv
from jmr.plot.maps import map_drawing
from jmr.plot.report import Section
from jmr.scan import Check

_SHOWN_COEFFICIENTS = 4
_RECONSTRUCTION = (
    "Subspace coefficients were reconstructed from k-space by FISTA, with coil maps estimated from "
    "the scan and a locally low-rank penalty whose weight was set by the noise."
)


def mrf_outcome(
    fit: relax.MrfFit,
    kspace: Reconstructed | None,
    grid: io.Grid,
    options: MrfOptions,
    checks: tuple[Check, ...],
) -> Outcome:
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
    sections = [Section("Best single tissue", figure=map_drawing(layers, grid.affine))]
    methods = _matching_text(fit, options)
    summary = {
        "voxels": int(fit.mask.sum()),
        "atoms": len(dictionary.t1_ms),
        "components": len(fit.component_t1_ms),
        "sparsity": fit.sparsity,
    }
    if fit.subspace_rank is not None:
        summary["subspace_rank"] = fit.subspace_rank
    if len(fit.component_t1_ms):
        table = component_table(
            fit.components, t1_ms=fit.component_t1_ms, t2_ms=fit.component_t2_ms
        )
        maps["components"], files["components.tsv"] = fit.components, format_tsv(table)
        sections.append(component_section(fit.components, table, grid))
        methods += f" {describe(options, fit.sparsity)}"
    if kspace is not None:
        files["coefficients.nii.gz"] = lambda path: io.write_image(path, kspace.image.data, grid)
        files["basis.npy"] = lambda path: np.save(path, kspace.basis)
        weights = [slab.penalty_weight for slab in kspace.slabs]
        summary["low_rank_weight"] = float(np.median(weights))
        sections.append(_coefficient_section(kspace.image))
        methods, checks = f"{_RECONSTRUCTION} {methods}", (*kspace.checks, *checks)
    return Outcome(
        title="Fingerprinting",
        grid=grid,
        maps=maps,
        files=files,
        summary=summary,
        sections=sections,
        methods=methods,
        checks=(*checks, *fit.checks),
        convergence=fit,
        monitored="relative change of the weights",
    )


def _matching_text(fit: relax.MrfFit, options: MrfOptions) -> str:
    dictionary = fit.dictionary
    space = f"compressed to rank {dictionary.atoms.shape[-1]}"
    if fit.subspace_rank is not None:
        space = f"within the scan's own subspace of rank {fit.subspace_rank}"
    text = (
        f"Each voxel was matched to a dictionary of {len(dictionary.t1_ms)} pairs of T1 and T2, "
        f"{space}."
    )
    if len(dictionary.b1) > 1 and options.b1 is None and options.b1_smoothing_mm:
        text += f" B1 was estimated with them, and smoothed over {options.b1_smoothing_mm:g} mm."
    if fit.is_refined:
        text += " Relaxation times were then refined off the grid by least squares."
    return text


def _coefficient_section(image: io.Image) -> Section:
    layers = [
        plot.Layer(np.abs(image.data[..., index]), f"coefficient {index + 1}", colours="gray")
        for index in range(min(image.data.shape[-1], _SHOWN_COEFFICIENTS))
    ]
    text = "Each should be sharp. Blur or swirls point to the trajectory, or to off-resonance."
    return Section("Reconstruction", text, map_drawing(layers, image.grid.affine, views=1))
