"""What the gated method adds to the result of jmr pulse."""

import math
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from jmr import io, pulse
from jmr.commands.outcome import Outcome
from jmr.commands.pulse import pulsation_report
from jmr.commands.pulse.pulsation_report import known
from jmr.io.files import format_tsv
from jmr.numerics.compute.batching import meanwhile
from jmr.plot.maps import numbered_drawing
from jmr.plot.report import Section
from jmr.pulse.heart.rate import WINDOW_S

_RECORDED = (
    "Heartbeats were located in the pulse recording, and each slice was given the cardiac phase of "
    "its own acquisition time."
)
_SELF_GATED = (
    "The cardiac phase was estimated from the images by expectation-maximisation. Each slice's "
    "principal time courses were modelled as two harmonics of the phase at its own acquisition "
    "times, and the phase as a Markov chain with a wandering rate. Among its aliases, the rate was "
    "chosen that left the slices in phase with each other. Each slice was gated with a phase that "
    "was estimated from other slices."
)


def with_gated(
    outcome: Outcome,
    fit: pulse.GatedFit,
    series: np.ndarray,
    labels: np.ndarray | None,
    skipped_s: float,
) -> Outcome:
    """`labels` are those of --regions. Without them, the report's regions are the segments."""
    grid, rate, halves = outcome.grid, fit.heart_rate, fit.halves
    assert grid is not None and rate is not None and halves is not None
    assert fit.heartbeat is not None and fit.pulsatility_error_percent is not None
    bright, pulsating = fit.pulsatility_error_percent > 0, fit.delay_ms != 0
    heads = meanwhile(fit.in_regions, series, bright.astype(int))
    regions = fit.in_regions(series, fit.labels if labels is None else labels)
    kind = "segment" if labels is None else "region"
    maps = {
        "pulsatility": fit.pulsatility_percent,
        "pulsatility_error": fit.pulsatility_error_percent,
        "amplitude": fit.amplitude,
        "delay": fit.delay_ms,
        "delay_error": fit.delay_error_ms,
        "cine": fit.cine,
        "segments": fit.labels,
    }
    summary = _summary(fit, heads.result()) | pulsation_report.halves_summary(halves, rate)
    summary |= {
        "beats_per_minute": fit.beats_per_minute,
        "segments": len(fit.segments),
        "measured_segments": sum(segment.status == "measured" for segment in fit.segments),
        "needed_scan_minutes": fit.needed_scan and fit.needed_scan.minutes,
    }
    return replace(
        outcome,
        maps=maps | outcome.maps,
        defined={
            **dict.fromkeys(("pulsatility", "pulsatility_error"), bright),
            **dict.fromkeys(("delay", "delay_error"), pulsating),
            "amplitude": fit.amplitude != 0,
            "speed": outcome.maps["speed"] != 0,
        },
        region_cells={} if labels is None else _region_cells(regions),
        files={
            "heart_rate.tsv": _heart_rate_tsv(rate, skipped_s),
            "heartbeat.tsv": _heartbeat_tsv(fit.heartbeat, skipped_s),
            "segments.tsv": _segments_tsv(fit.segments),
        },
        summary={name: known(value) for name, value in summary.items()} | outcome.summary,
        sections=[
            pulsation_report.pulsation_section(fit, grid),
            *([pulsation_report.regions_section(regions, kind)] if regions else []),
            pulsation_report.rate_section(rate, skipped_s),
            pulsation_report.halves_section(halves, rate, skipped_s),
            _speeds_section(fit, grid),
            *outcome.sections,
        ],
    )


def _summary(fit: pulse.GatedFit, heads: tuple[pulse.RegionPulsation, ...]) -> dict[str, Any]:
    assert fit.heartbeat is not None and fit.heart_rate is not None
    head = heads[0].pulsatility_percent if heads else pulse.RegionMean()
    lowest_bpm, highest_bpm = fit.heart_rate.variability_interval_bpm
    return {
        "mean_pulsatility_percent": head.mean,
        "mean_pulsatility_lowest_percent": head.lowest,
        "mean_pulsatility_highest_percent": head.highest,
        "pulsating_voxels": int(np.count_nonzero(fit.delay_ms)),
        "heartbeat_from": "images" if fit.heartbeat.self_gated else "recording",
        "heart_rate_bpm": fit.beats_per_minute,
        "rate_variability_bpm": fit.heart_rate.variability_bpm,
        "rate_variability_lowest_bpm": lowest_bpm,
        "rate_variability_highest_bpm": highest_bpm,
    }


def _region_cells(
    regions: tuple[pulse.RegionPulsation, ...],
) -> dict[tuple[int, str], dict[str, Any]]:
    cells = {}
    for own in regions:
        cells[own.label, "pulsatility"] = asdict(own.pulsatility_percent)
        darkening = {"darkening_percent": own.darkening_percent}
        cells[own.label, "delay"] = asdict(own.delay_ms) | darkening
    return {key: {name: known(cell) for name, cell in row.items()} for key, row in cells.items()}


def _heart_rate_tsv(rate: pulse.HeartRate, skipped_s: float) -> str:
    columns = {
        "time_s": rate.times_s + skipped_s,
        "rate_bpm": rate.rate_bpm,
        "lowest_bpm": rate.rate_bpm - rate.error_bpm,
        "highest_bpm": rate.rate_bpm + rate.error_bpm,
    }
    return format_tsv({name: map(known, values.tolist()) for name, values in columns.items()})


def _heartbeat_tsv(heartbeat: pulse.Heartbeat, skipped_s: float) -> str:
    times_s, first = np.unique(heartbeat.times_s.round(6), return_index=True)
    columns = {"time_s": times_s + skipped_s, "phase_rad": heartbeat.phase_rad.ravel()[first]}
    return format_tsv(columns, digits=9)


def _speeds_section(fit: pulse.GatedFit, grid: io.Grid) -> Section:
    rows = [
        {
            "segment": segment.label,
            "tree": segment.tree,
            "length (mm)": segment.length_mm,
            "speed (m/s)": known(segment.speed_m_s),
            "at least": segment.lowest_m_s or None,
            "at most": None if math.isinf(segment.highest_m_s) else segment.highest_m_s,
            "status": segment.status,
        }
        for segment in fit.segments
    ]
    if not rows:
        return Section("Speeds", fit.verdict)
    figure = numbered_drawing(fit.labels, "segment", grid.affine)
    return Section("Speeds", fit.verdict, figure, tables={"Speeds with their 95 % intervals": rows})


def _segments_tsv(segments: tuple[pulse.SegmentSpeed, ...]) -> str:
    names = [field.name for field in fields(pulse.SegmentSpeed)]
    return format_tsv({name: [known(getattr(own, name)) for own in segments] for name in names})


def gated_methods(fit: pulse.GatedFit, settings: pulse.PulseSettings, paper: str) -> str:
    self_gated = fit.heartbeat is not None and fit.heartbeat.self_gated
    return (
        f"{_SELF_GATED if self_gated else _RECORDED} Three harmonics and a polynomial drift were "
        "fitted in each voxel, in the whole run and in each half. The pulsatility is the first "
        "harmonic's amplitude, less the noise's power, over the voxel's mean. A region's delay is "
        "the circular mean of its significant voxels' doubled phases, so that those that darken "
        f"count too. The heart rate was averaged over {WINDOW_S:g} s. "
        f"For a periodic signal the advection equation ({paper}) makes the "
        "slowness the slope of the phase over the angular frequency. One slope was fitted for each "
        f"{settings.speed_per} of the vessels, by maximum likelihood along smooth centre lines. "
        "The 95 % intervals of regions and slopes come from the residuals, summed over the voxels "
        "in blocks of five frames. A slope's allows for the unknown root, and was widened where "
        "the phase strayed from a straight line. The speeds have been validated in simulation only."
    )
