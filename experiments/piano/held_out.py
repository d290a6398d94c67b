"""How well a measured tracer's washout is predicted, in frames that the fit saw and in others."""

from pathlib import Path
from typing import Literal

import numpy as np

from experiments.findings import Findings, root_mean_square
from jmr import io, perfusion, plot


def compare(
    *,
    seed: int,
    tracer: Path,
    tracer_mask: Path,
    model: Literal["exchange", "transport"],
    max_iterations: int,
) -> Findings:
    """From the peak of the total concentration on, as in the command."""
    image = io.read_series(tracer)
    mask = io.read_mask(tracer_mask, image.grid)
    washout = image.data[
        ..., perfusion.prepare_tracer(image.data, "concentration", mask=mask).start :
    ]
    settings = perfusion.PerfusionSettings(model=model, max_iterations=max_iterations)
    fit = perfusion.fit_perfusion(
        washout, 1.0, settings, mask=mask, voxel_size_mm=image.grid.voxel_size_mm, seed=seed
    )
    row = {
        "error from the first frame on": root_mean_square((fit.predicted - washout)[mask]),
        "noise": root_mean_square(np.diff(washout[mask], 2)) / np.sqrt(6),
        "held-out error over that of no change": fit.held_out_error,
        "gain from transport": fit.overall_transport_gain or 0.0,
    }
    layers = [plot.Layer(fit.diffusivity_mm2_s, "diffusivity (mm² per frame)")]
    if fit.clearance_per_s is not None:
        layers.append(plot.Layer(fit.clearance_per_s, "clearance (per frame)"))
    return Findings({"fields": plot.map_figure(layers, image.grid.affine)}, {"errors": [row]})
