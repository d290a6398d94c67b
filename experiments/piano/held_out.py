"""How well a measured tracer's washout is predicted, in frames that the fit saw and in others."""

from pathlib import Path
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from experiments.findings import Findings, root_mean_square
from experiments.piano.pictures import features_figure, prediction_figure
from jmr import io, perfusion, plot
from jmr.scan.voxels import bounding_box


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


def by_the_paper(
    *, seed: int, tracer: Path, tracer_mask: Path, binning: int, max_iterations: int | None = None
) -> Findings:
    """Figures 8 and 12 by the paper's method, with `binning` voxels averaged along each axis."""
    image = io.read_series(tracer)
    mask = io.read_mask(tracer_mask, image.grid)
    start = perfusion.prepare_tracer(image.data, "concentration", mask=mask).start
    box = bounding_box(mask)
    washout, mask = (
        _binned(image.data[box][..., start:], binning),
        _binned(mask[box], binning) > 0.5,
    )
    settings = perfusion.PerfusionSettings(
        method="piano", hold_out="none", max_iterations=max_iterations
    )
    fit = perfusion.fit_perfusion(
        washout, 1.0, settings, mask=mask, voxel_size_mm=3 * (binning,), seed=seed
    )
    row = {
        "MAPE (%)": fit.percentage_error[mask].mean(),
        "paper MAPE (%)": 3.06,
        "error over that of no change": root_mean_square((fit.predicted - washout)[mask])
        / root_mean_square((washout[..., :1] - washout)[mask]),
        "tracer left in the last frame": washout[mask, -1].sum() / washout[mask, 0].sum(),
        "the same, predicted": fit.predicted[mask, -1].sum() / washout[mask, 0].sum(),
    }
    figures = {
        "figure_8": features_figure(fit, None, ("voxel", "frame")),
        "figure_12": prediction_figure(fit, washout),
    }
    return Findings(figures, {"errors": [row]})


def _binned(volume: np.ndarray, side: int) -> np.ndarray:
    for axis in range(3):
        blocks = sliding_window_view(volume, side, axis)
        volume = blocks.take(np.arange(0, blocks.shape[axis], side), axis).mean(axis=-1)
    return volume
