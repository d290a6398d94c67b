"""The maps, the tables and the words that jmr pulse writes."""

from typing import Any

import numpy as np

from jmr import io, plot, pulse
from jmr.commands.outcome import Outcome
from jmr.commands.pulse.gated_report import gated_methods, with_gated
from jmr.plot.report import Section

_HUBMER = (
    "S. Hubmer, A. Neubauer, R. Ramlau and H. U. Voss, On the Parameter Estimation Problem of "
    "Magnetic Resonance Advection Imaging, DK-Report 2016-05, Linz, 2016"
)
_CENTRED = (
    f"The signal was modelled by the advection equation ({_HUBMER}). Vessels were taken to be "
    "where it changed by more than the noise, with the crests between those places, and the static "
    "image of the surrounding tissue was subtracted. The delay between neighbouring voxels was "
    "regressed on the rate of change halfway between frames, at each slice's own acquisition time "
    "and with a correction for noise. These equations were pooled along each vessel over a length "
    "chosen from their residuals, and the velocity was directed along the vessel."
)
_DESCENTS = {
    "nesterov": "steepest descent with Nesterov's acceleration",
    "steepest": "steepest descent",
    "landweber": "Landweber iteration",
}
_MONITORED = {"centred": "median relative error of the slowness", "mrai": "residual norm"}


def pulse_outcome(
    fit: pulse.PulseFit,
    grid: io.Grid,
    settings: pulse.PulseSettings,
    facts: dict[str, Any],
    skipped_s: float,
    series: np.ndarray,
    labels: np.ndarray | None,
) -> Outcome:
    """`facts` names the method, and opens the summary. The first frame used is at `skipped_s`.

    `series` is the one that was fitted, and `labels` are those of --regions.
    """
    velocity = grid.to_world(fit.velocity_mm_s)
    speed = np.linalg.norm(velocity, axis=-1)
    maps = {"velocity": velocity, "speed": speed, "mask": fit.mask}
    maps["direction_rgb"] = plot.direction_colours(velocity)
    summary = facts | {
        "voxels": int(fit.mask.sum()),
        "top_speed_mm_per_s": float(speed.max()),
        "resolved_speed_mm_per_s": fit.resolved_speed_mm_s,
        "quantitative": fit.quantitative,
    }
    outcome = Outcome(
        title="Pulse waves",
        grid=grid,
        maps=maps,
        summary=summary,
        sections=_projections(fit, velocity, grid),
        methods=_methods(facts["method"], settings, fit),
        checks=fit.checks,
        convergence=fit,
        monitored=_MONITORED.get(facts["method"], ""),
    )
    if isinstance(fit, pulse.GatedFit):
        return with_gated(outcome, fit, series, labels, skipped_s)
    return outcome


def _projections(fit: pulse.PulseFit, velocity: np.ndarray, grid: io.Grid) -> list[Section]:
    text = fit.verdict
    if isinstance(fit, pulse.GatedFit):
        if not any(segment.status == "measured" for segment in fit.segments):
            return []
        text = "The speeds that are given above, and their directions."
    figure = plot.projection_figure(velocity, grid.affine, "speed (mm/s)")
    return [Section("Maximum-intensity projections", text, figure)]


def _methods(method: str, settings: pulse.PulseSettings, fit: pulse.PulseFit) -> str:
    if method == "regression":
        return (
            f"After a high-pass filter at {settings.high_pass:g} Hz, one velocity was fitted to "
            "the finite differences in every block of 3×3×3 voxels: the multiple regression of "
            f"Voss et al., as described in {_HUBMER}."
        )
    if method == "mrai":
        norm = f"a db3 wavelet norm of order {settings.sobolev_order:g}"
        return (
            "The advection equation was discretised on the slices' own acquisition times, and "
            f"inverted for the velocity and the first frame ({_HUBMER}) by {fit.iterations} steps "
            f"of {_DESCENTS[settings.descent]}, in "
            f"{norm if settings.inner_product == 'wavelet' else 'the diagonal of the H¹ norm'}. "
            f"With the series scaled to a peak of one, the divergence had the weight "
            f"{settings.divergence_weight:g} and the ℓ{settings.sparsity_power:g} penalty "
            f"{settings.sparsity:g}."
        )
    if isinstance(fit, pulse.GatedFit):
        return gated_methods(fit, settings, _HUBMER)
    return _CENTRED
