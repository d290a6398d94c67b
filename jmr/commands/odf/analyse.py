"""`jmr odf`: read the inputs, and fit them."""

from pathlib import Path

from jmr import io, odf
from jmr.commands.masks import choose_mask
from jmr.commands.odf.options import OdfOptions
from jmr.commands.odf.report import odf_outcome
from jmr.commands.outcome import Outcome
from jmr.commands.run import Run
from jmr.io.acquisition import gradients
from jmr.settings.odf import LARGEST_UNWEIGHTED_B


def analyse(inputs: list[Path], options: OdfOptions, run: Run) -> Outcome:
    image = io.read_series(inputs[0], fewest_volumes=6, variable=options.variable)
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
    # CSF is bright without diffusion weighting, and the scalp is faint with it.
    weighted = table.b_values > LARGEST_UNWEIGHTED_B
    contrasts = [volumes for volumes in (~weighted, weighted) if volumes.any()]
    mask = run.select_voxels(grid, choose_mask(image, options, slice(None), contrasts))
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

    return odf_outcome(fit, grid, b_values, options)
