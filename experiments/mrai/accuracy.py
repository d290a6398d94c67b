"""How well the centred and the gated method measure known speeds, and where each method fails."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from experiments.findings import Findings, Table, relative_error
from jmr import FitError, io, pulse

_ORDERS = {
    "ascending": io.slice_times_s("ascending", 30, 0.1),
    "interleaved": io.slice_times_s("interleaved", 30, 0.1),
    "multiband": io.slice_times_s("interleaved", 30, 0.1, multiband=3),
}


def _speed_ratio(found: np.ndarray, truth: np.ndarray) -> float:
    """The median over the true vessels."""
    inside = truth.any(axis=-1)
    return float(
        np.median(np.linalg.norm(found[inside], axis=1) / np.linalg.norm(truth[inside], axis=1))
    )


def pipes(*, seed: int, repeats: int, top_speed_mm_s: float, anatomy: float) -> Findings:
    table = []
    for layout in ("paper", "oblique"):
        errors, ratios, trusted = [], [], []
        orders = itertools.cycle(_ORDERS.values())
        for repeat, times_s in zip(range(repeats), orders, strict=False):
            phantom = pulse.pipe_phantom(
                layout=layout,
                top_speed_mm_s=top_speed_mm_s,
                anatomy=anatomy,
                slice_times_s=times_s,
                seed=1000 * seed + repeat,
            )
            fit = pulse.fit_pulse(phantom.series, phantom.acquisition)
            errors.append(relative_error(fit.velocity_mm_s, phantom.velocity_mm_s))
            ratios.append(_speed_ratio(fit.velocity_mm_s, phantom.velocity_mm_s))
            trusted.append(fit.quantitative)
        table.append(
            {
                "layout": layout,
                "median error": np.median(errors),
                "worst error": max(errors),
                "lowest speed ratio": min(ratios),
                "highest speed ratio": max(ratios),
                "called quantitative": np.mean(trusted),
            }
        )
    return Findings(tables={"pipes": table})


def arteries(*, seed: int, repeats: int, speeds_m_s: list[float], frames: int = 450) -> Findings:
    """Every other scan has its slices across the arteries; the rest along them."""
    found, false_vessels = {speed: [] for speed in speeds_m_s}, 0
    for repeat in range(repeats):
        scan = {"frames": frames, "slice_axis": 2 * (repeat % 2), "seed": 1000 * seed + repeat}
        phantom = pulse.gated_phantom(speeds_m_s=speeds_m_s, **scan)
        fit = pulse.fit_gated(phantom.series, phantom.acquisition, phantom.recording, compare=False)
        for segment in fit.segments:
            artery = np.bincount(phantom.labels[fit.labels == segment.label]).argmax()
            false_vessels += artery == 0
            if artery:
                found[speeds_m_s[artery - 1]].append(segment)
        still = pulse.gated_phantom(speeds_m_s=speeds_m_s[:1], pulsation=0, **scan)
        false_vessels += len(
            pulse.fit_gated(
                still.series, still.acquisition, still.recording, compare=False
            ).segments
        )
    table = []
    for speed, segments in found.items():
        errors = np.nan_to_num([abs(s.speed_m_s / speed - 1) for s in segments], nan=np.inf)
        table.append(
            {
                "speed (m/s)": speed,
                "segments found": len(segments),
                "median error": np.median(errors),
                "worst error": errors.max(),
                "within 15 %": np.mean(errors <= 0.15),
                "covered": np.mean([s.lowest_m_s <= speed <= s.highest_m_s for s in segments]),
            }
        )
    noise = [{"scans without pulsation": repeats, "false vessels": int(false_vessels)}]
    return Findings(tables={"arteries": table, "noise": noise})


def speed_range(
    *, seed: int, speeds_mm_s: list[float], max_iterations: int, frames: int = 450
) -> Findings:
    table = []
    for speed in speeds_mm_s:
        pipes = pulse.pipe_phantom(top_speed_mm_s=speed, seed=seed)
        artery = pulse.gated_phantom(speeds_m_s=[speed / 1000], frames=frames, seed=seed)
        methods = {
            "centred": pulse.PulseSettings(),
            "mrai": pulse.PulseSettings(method="mrai", max_iterations=max_iterations),
            "regression": pulse.PulseSettings(method="regression"),
            "regression, unfiltered": pulse.PulseSettings(method="regression", high_pass=0),
        }
        for name, settings in methods.items():
            try:
                fit = pulse.fit_pulse(pipes.series, pipes.acquisition, settings)
            except FitError:
                table.append({"method": name, "true (mm/s)": speed, "verdict": "failed"})
            else:
                table.append(_row(name, speed, fit, pipes.velocity_mm_s))
        fit = pulse.fit_gated(artery.series, artery.acquisition, artery.recording, compare=False)
        table.append(_row("gated", speed, fit, artery.velocity_mm_s))
    return Findings({"speed_range": _range_figure(table)}, {"speed_range": table})


def _row(method: str, speed: float, fit: pulse.PulseFit, truth: np.ndarray) -> dict:
    return {
        "method": method,
        "true (mm/s)": speed,
        "estimated (mm/s)": speed * _speed_ratio(fit.velocity_mm_s, truth),
        "verdict": "quantitative" if fit.quantitative else "qualitative",
    }


def _range_figure(table: Table) -> Figure:
    figure = Figure(figsize=(6.4, 5.2), layout="constrained")
    axes, speeds = figure.subplots(), [row["true (mm/s)"] for row in table]
    axes.loglog(*2 * [(min(speeds), max(speeds))], color="0.7", linewidth=1, label="truth")
    for method, marker in zip(dict.fromkeys(row["method"] for row in table), "os^vD", strict=True):
        rows = [row for row in table if row["method"] == method]
        points = np.array([(r["true (mm/s)"], r.get("estimated (mm/s)") or np.nan) for r in rows])
        (line,) = axes.plot(*points.T, marker=marker, fillstyle="none", linewidth=1, label=method)
        trusted = [row["verdict"] == "quantitative" for row in rows]
        axes.plot(*points[trusted].T, marker, color=line.get_color())
    axes.set(xlabel="true speed (mm/s)", ylabel="estimated speed (mm/s)")
    axes.set_ylim(bottom=min(speeds) / 100)
    axes.legend(frameon=False, title="filled: called quantitative")
    return figure
