"""The maps, the tables and the words that jmr pulse writes."""

import math
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from jmr import io, plot, pulse
from jmr.commands.outcome import Outcome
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
_GATED = (
    "Heartbeats were located in the pulse recording, and each slice was given the cardiac phase of "
    "its own acquisition time. Three harmonics and a polynomial drift were fitted in each voxel. "
    f"For a periodic signal the advection equation ({_HUBMER}) makes the slowness the slope of the "
    "phase over the angular frequency. That slope was fitted by maximum likelihood along a smooth "
    "centre line through each vessel segment. Its 95 % interval comes from the residuals, summed "
    "over the segment in blocks of five frames, and was widened where the phase strayed from a "
    "straight line. The method has been validated in simulation only."
)
_DESCENTS = {
    "nesterov": "steepest descent with Nesterov's acceleration",
    "steepest": "steepest descent",
    "landweber": "Landweber iteration",
}
_MONITORED = {"centred": "median relative error of the slowness", "mrai": "residual norm"}


def pulse_outcome(
    fit: pulse.PulseFit, grid: io.Grid, settings: pulse.PulseSettings, facts: dict[str, Any]
) -> Outcome:
    """`facts` names the method, and opens the summary."""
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
    projections = plot.projection_figure(velocity, grid.affine, "speed (mm/s)")
    sections, files = [Section("Maximum-intensity projections", fit.verdict, projections)], {}
    defined = {}
    if isinstance(fit, pulse.GatedFit):
        defined = {
            name: values != 0
            for name, values in (
                ("speed", speed),
                ("amplitude", fit.amplitude),
                ("delay", fit.delay_ms),
            )
        }
        maps |= {"amplitude": fit.amplitude, "delay": fit.delay_ms, "segments": fit.labels}
        summary |= {"beats_per_minute": fit.beats_per_minute, "segments": len(fit.segments)}
        sections += _gated_sections(fit, grid)
        files["segments.tsv"] = _segments_tsv(fit.segments)
    return Outcome(
        title="Pulse waves",
        grid=grid,
        maps=maps,
        defined=defined,
        files=dict(files),
        summary=summary,
        sections=sections,
        methods=_methods(facts["method"], settings, fit),
        checks=fit.checks,
        convergence=fit,
        monitored=_MONITORED.get(facts["method"], ""),
    )


def _gated_sections(fit: pulse.GatedFit, grid: io.Grid) -> list[Section]:
    rows = [
        {
            "segment": segment.label,
            "length (mm)": segment.length_mm,
            "speed (m/s)": None if math.isnan(segment.speed_m_s) else segment.speed_m_s,
            "at least": segment.lowest_m_s or None,
            "at most": None if math.isinf(segment.highest_m_s) else segment.highest_m_s,
            "status": segment.status,
        }
        for segment in fit.segments
    ]
    amplitude = plot.Layer(fit.amplitude, "amplitude", (0, float(fit.amplitude.max())), "magma")
    layers = [amplitude]
    if len(delays_ms := fit.delay_ms[fit.delay_ms != 0]):
        low_ms, high_ms = np.quantile(delays_ms, (0.01, 0.99)).tolist()
        layers.insert(0, plot.Layer(fit.delay_ms, "delay (ms)", (low_ms, high_ms)))
    if rows:
        layers.append(plot.Layer(fit.labels, "segment", (0, int(fit.labels.max())), "turbo"))
    tables = [Section("Segments", tables={"Speeds with their 95 % intervals": rows})] * bool(rows)
    return [*tables, Section("Pulsation", figure=plot.map_figure(layers, grid.affine))]


def _segments_tsv(segments: tuple[pulse.SegmentSpeed, ...]) -> str:
    def cell(value: object) -> str:
        return f"{value:.5g}".replace("nan", "n/a") if isinstance(value, float) else str(value)

    header = [field.name for field in fields(pulse.SegmentSpeed)]
    rows = [[cell(value) for value in asdict(segment).values()] for segment in segments]
    return "".join("\t".join(row) + "\n" for row in (header, *rows))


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
    return _GATED if method == "gated" else _CENTRED
