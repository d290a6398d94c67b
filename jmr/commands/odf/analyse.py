"""`jmr odf`: read the inputs, and fit them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jmr import io, odf
from jmr.commands.masks import choose_mask
from jmr.commands.odf.options import OdfOptions
from jmr.commands.odf.report import odf_outcome
from jmr.commands.outcome import Outcome
from jmr.commands.run import Run
from jmr.commands.screening import SCREENING, Screened, screened
from jmr.io.acquisition import gradients
from jmr.io.acquisition.responses import read_isotropic_response
from jmr.odf.expectation import diffusion_expectation
from jmr.odf.table_order import order_checks
from jmr.scan.screening.findings import Wording


def analyse(inputs: list[Path], options: OdfOptions, run: Run) -> Outcome:
    image = io.read_series(inputs[0], fewest_volumes=6, variable=options.variable)
    used = _used_volumes(image, options)
    b_values, grid = used.nominal_b_values, image.grid
    response = options.response and io.read_response(options.response, b_values)
    tissue_responses = {
        tissue: read_isotropic_response(path, b_values)
        for tissue in ("gm", "csf")
        if (path := getattr(options, f"{tissue}_response"))
    }
    weight_maps = {
        name: io.read_map(path, grid)
        for name in ("l2", "spatial", "angular")
        if (path := getattr(options, f"{name}_weight_map"))
    }
    # CSF is bright without diffusion weighting, and the scalp is faint with it.
    contrasts = [used.numbers[own] for own in (b_values == 0, b_values > 0) if own.any()]
    volumes = slice(None) if len(b_values) == image.data.shape[3] else used.numbers
    mask = run.select_voxels(grid, choose_mask(image, options, volumes, contrasts))
    unknowns = (
        5 * options.subdivisions**2 if options.basis == "linear" else (options.lmax + 1) ** 2 // 2
    )
    run.reserve(image, mask, bytes_per_value=12, bytes_per_voxel=1000 + 80 * unknowns)
    run.progress(SCREENING, 0, 1)
    found = _screened(replace(image, data=image.data[..., volumes]), mask, used, options)
    series = run.accept(found)
    if found.left_out.any():
        series, used = series[..., ~found.left_out], used.only(~found.left_out)
    with run.solving(image.path):
        fit = odf.fit_odf(
            series,
            used.table.b_values,
            used.table.directions,
            replace(options, b0_threshold=used.unweighted_limit),
            mask=mask,
            affine=grid.affine,
            response=response,
            tissue_responses=tissue_responses,
            weight_maps=weight_maps,
            progress=run.progress,
        )

    return odf_outcome(fit, grid, used.nominal_b_values, options)


def _screened(
    image: io.Image, mask: np.ndarray, used: gradients.UsedVolumes, options: OdfOptions
) -> Screened:
    table = used.nominal_b_values, used.table.directions
    expectation = diffusion_expectation(*table)
    wording = Wording(
        "volume",
        "volumes",
        used.numbers,
        if_moved="Correct the motion first, with FSL's eddy or MRtrix's dwifslpreproc.",
        if_spoiled="Mend the scan, or leave volumes out with --drop-volumes.",
    )
    found = screened(image, mask, expectation, wording, options)
    order = order_checks(found.screening, expectation, *table, used.numbers)
    return replace(found, order_checks=order)


def _used_volumes(image: io.Image, options: OdfOptions) -> gradients.UsedVolumes:
    listed, count = options.drop_volumes, image.data.shape[3]
    used = gradients.read_used_volumes(
        image,
        (options.bval, options.bvec, options.grad),
        [] if listed is None else gradients.parse_volumes(listed, count),
        options.b0_threshold,
        options.vector_lengths,
    )
    if options.shells:
        return used.only(gradients.volumes_on_shells(used.nominal_b_values, options.shells))
    return used
