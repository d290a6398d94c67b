"""What the gated method adds to the result of jmr pulse."""

import math
from dataclasses import fields, replace

import numpy as np
from matplotlib.figure import Figure

from jmr import io, plot, pulse
from jmr.commands.outcome import Outcome
from jmr.io.files import format_tsv
from jmr.plot.maps import paired_projection_figure
from jmr.plot.report import Section

_RECORDED = (
    "Heartbeats were located in the pulse recording, and each slice was given the cardiac phase of "
    "its own acquisition time."
)
_SELF_GATED = (
    "The cardiac phase was estimated from the images, by alternating between each slice's matched "
    "filter and smoothing in the order of acquisition. Among its aliases, the rate was chosen that "
    "left the slices in phase with each other. Each slice was gated with a phase that was "
    "estimated from other slices."
)
_RATE_WINDOW_S = 4.0


def with_gated(outcome: Outcome, fit: pulse.GatedFit, grid: io.Grid, skipped_s: float) -> Outcome:
    assert fit.heartbeat is not None and fit.cine is not None
    times_s, first = np.unique(fit.heartbeat.times_s.round(6), return_index=True)
    times_s, phase = times_s + skipped_s, fit.heartbeat.phase_rad.ravel()[first]
    maps = {"amplitude": fit.amplitude, "delay": fit.delay_ms, "segments": fit.labels}
    maps = outcome.maps | maps | {"cine": fit.cine}
    summary = {
        "beats_per_minute": fit.beats_per_minute,
        "heart_rate_bpm": fit.beats_per_minute,
        "heartbeat_from": "images" if fit.heartbeat.self_gated else "recording",
        "pulsating_voxels": int(np.count_nonzero(fit.delay_ms)),
        "segments": len(fit.segments),
    }
    return replace(
        outcome,
        maps=maps,
        defined={name: maps[name] != 0 for name in ("speed", "amplitude", "delay")},
        files={
            "segments.tsv": _segments_tsv(fit.segments),
            "heartbeat.tsv": format_tsv({"time_s": times_s, "phase_rad": phase}, digits=9),
        },
        summary=outcome.summary | summary,
        sections=[
            Section(
                "Pulsation",
                "Along each line of sight, the voxel that pulsates most, and its delay.",
                _pulsation_figure(fit, grid),
            ),
            Section("Heart rate", figure=_rate_figure(times_s, phase)),
            *outcome.sections,
            *_segment_sections(fit, grid),
        ],
    )


def _pulsation_figure(fit: pulse.GatedFit, grid: io.Grid) -> Figure:
    significant = fit.delay_ms != 0
    delays_ms = fit.delay_ms[significant] if significant.any() else np.array([-1.0, 1.0])
    low_ms, high_ms = np.quantile(delays_ms, (0.02, 0.98)).tolist()
    return paired_projection_figure(
        plot.Layer(fit.amplitude * significant, "amplitude", colours="magma"),
        plot.Layer(fit.delay_ms, "delay (ms)", (low_ms, high_ms), "turbo"),
        grid.affine,
    )


def _rate_figure(times_s: np.ndarray, phase: np.ndarray) -> Figure:
    marks_s = np.arange(times_s[0], times_s[-1], _RATE_WINDOW_S / 2)
    beats = np.interp(marks_s, times_s, phase) / (2 * np.pi)
    return plot.curves_figure(
        {"heart": (marks_s, 60 * np.gradient(beats, marks_s))}, "time (s)", "beats a minute"
    )


def _segment_sections(fit: pulse.GatedFit, grid: io.Grid) -> list[Section]:
    rows = [
        {
            "segment": segment.label,
            "tree": segment.tree,
            "length (mm)": segment.length_mm,
            "speed (m/s)": None if math.isnan(segment.speed_m_s) else segment.speed_m_s,
            "at least": segment.lowest_m_s or None,
            "at most": None if math.isinf(segment.highest_m_s) else segment.highest_m_s,
            "status": segment.status,
        }
        for segment in fit.segments
    ]
    if not rows:
        return []
    labels = plot.Layer(fit.labels, "segment", (0, int(fit.labels.max())), "turbo")
    figure = paired_projection_figure(
        plot.Layer(fit.amplitude * fit.mask, "amplitude", colours="magma"), labels, grid.affine
    )
    return [Section("Segments", figure=figure, tables={"Speeds with their 95 % intervals": rows})]


def _segments_tsv(segments: tuple[pulse.SegmentSpeed, ...]) -> str:
    def known(value: object) -> object:
        return None if isinstance(value, float) and math.isnan(value) else value

    names = [field.name for field in fields(pulse.SegmentSpeed)]
    return format_tsv({name: [known(getattr(own, name)) for own in segments] for name in names})


def gated_methods(fit: pulse.GatedFit, settings: pulse.PulseSettings, paper: str) -> str:
    self_gated = fit.heartbeat is not None and fit.heartbeat.self_gated
    return (
        f"{_SELF_GATED if self_gated else _RECORDED} Three harmonics and a polynomial drift were "
        f"fitted in each voxel. For a periodic signal the advection equation ({paper}) makes the "
        "slowness the slope of the phase over the angular frequency. One slope was fitted for each "
        f"{settings.speed_per} of the vessels, by maximum likelihood along smooth centre lines. "
        "Its 95 % interval comes from the residuals, summed over the voxels in blocks of five "
        "frames. It allows for the unknown root, and was widened where the phase strayed from a "
        "straight line. The speeds have been validated in simulation only."
    )
