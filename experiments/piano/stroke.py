"""§V by the paper's method: Table I, and Figures 8 to 16."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.findings import Findings
from experiments.piano.isles import find_subjects, read_subject, write_simulated_subject
from experiments.piano.pictures import features_figure, prediction_figure
from jmr import perfusion

_MEASURES = ("mean_ratio", "deviation_ratio", "absolute_t", "auc_value", "auc_ratio")
_MEASURE_LABELS = (
    *("μʳ (ratio)", "σʳ (ratio)", "|t| (no unit)"),
    *("AUC of the values (no unit)", "AUC of the ratios (no unit)"),
)
_AS_PUBLISHED: dict[str, Any] = {"method": "piano", "model": "transport", "hold_out": "none"}
_SPEED, _MAPE = "speed (mm/s)", "MAPE (%)"
_HISTOGRAMS = {
    _SPEED: 14,
    "Péclet number (no unit)": 15,
    "inverse Péclet number (no unit)": 16,
    _MAPE: 10,
}
_PUBLISHED_MEANS = {
    "speed": (0.54, 0.69, 60.10, 0.73, 0.84),
    "diffusivity": (0.59, 0.55, 29.51, 0.63, 0.72),
    "ADC": (0.76, 0.75, 20.55, 0.69, 0.66),
    "CBF": (0.57, 0.63, 32.61, 0.66, 0.71),
    "CBV": (0.72, 0.76, 13.53, 0.57, 0.57),
    "MTT": (0.61, 0.56, 33.56, 0.64, 0.60),
    "TTP": (0.69, 0.55, 44.59, 0.75, 0.80),
    "Tmax": (0.21, 0.35, 59.86, 0.78, 0.78),
}


def simulated(*, seed: int, subjects: int, shape: list[int], settings: dict[str, Any]) -> Findings:
    with tempfile.TemporaryDirectory() as root:
        for number in range(subjects):
            write_simulated_subject(
                Path(root, f"training_{number + 1}"), (shape[0], shape[1], shape[2]), seed + number
            )
        findings = cohort(seed=seed, isles=Path(root), frame_time_s=1.0, settings=settings)
    return Findings(
        {f"simulated_{name}": figure for name, figure in findings.figures.items()},
        {f"simulated_{name}": table for name, table in findings.tables.items()},
    )


def cohort(*, seed: int, isles: Path, frame_time_s: float, settings: dict[str, Any]) -> Findings:
    scores: dict[str, list[dict[str, float]]] = {}
    healthy: dict[str, list] = {label: [] for label in _HISTOGRAMS}
    chosen = perfusion.PerfusionSettings(**_AS_PUBLISHED | settings)
    figures = {}
    for number, folder in enumerate(find_subjects(isles)):
        subject = read_subject(folder)
        grid, tracer = subject.series.grid, perfusion.prepare_tracer(subject.series.data, "dsc")
        washout = tracer.concentration[..., tracer.start :]
        fit = perfusion.fit_perfusion(
            washout,
            frame_time_s,
            chosen,
            mask=tracer.mask,
            voxel_size_mm=grid.voxel_size_mm,
            seed=seed,
        )
        if number < 2:
            figures[f"figure_{8 + number:02}"] = features_figure(fit, subject.lesion)
            figures[f"figure_{12 + number}"] = prediction_figure(fit, washout)
        midline = perfusion.find_midline(tracer.anatomy, grid.affine)
        speed = np.linalg.norm(fit.velocity_mm_s, axis=-1)
        for name, values in {
            "speed": speed,
            "diffusivity": fit.diffusivity_mm2_s,
            **subject.maps,
        }.items():
            lower = name not in ("MTT", "TTP", "Tmax")
            contrast = perfusion.lesion_contrast(
                values, subject.lesion, fit.mask, midline, grid.affine, lower_in_lesion=lower
            )
            scores.setdefault(name, []).append(contrast.numbers())
        side = (
            np.argwhere(fit.mask) @ grid.affine[:3, :3].T + grid.affine[:3, 3]
        ) @ midline.normal - midline.offset_mm
        unaffected = side * side[subject.lesion[fit.mask]].mean() < 0
        for values, volume in zip(
            healthy.values(), (speed, fit.peclet, fit.inverse_peclet), strict=False
        ):
            values.append(volume[fit.mask][unaffected])
        healthy[_MAPE].append([fit.percentage_error[fit.mask].mean()])

    table = [
        {
            "measure": measure,
            "map": name,
            "mean": np.mean(values),
            "paper mean": published,
            "median": np.median(values),
            "deviation": np.std(values),
        }
        for name, subjects in scores.items()
        for measure, published in zip(_MEASURES, _PUBLISHED_MEANS[name], strict=True)
        for values in [[subject[measure] for subject in subjects]]
    ]
    for row in table:
        rivals = [r["mean"] for r in table if r["measure"] == row["measure"]]
        lower_is_better = row["measure"] in ("mean_ratio", "deviation_ratio")
        row["rank"] = sorted(rivals, reverse=not lower_is_better).index(row["mean"]) + 1
    means = [
        {"quantity": label, "mean": np.concatenate(healthy[label]).mean(), "paper mean": published}
        for label, published in ((_SPEED, 1.875), (_MAPE, 3.06))
    ]
    figures["figure_11"] = _measures_figure(scores)
    for label, number in _HISTOGRAMS.items():
        figures[f"figure_{number}"] = _distribution_figure(healthy[label], label)
    return Findings(
        dict(sorted(figures.items())),
        {"table_1": sorted(table, key=lambda row: _MEASURES.index(row["measure"])), "means": means},
    )


def _measures_figure(scores: dict[str, list[dict[str, float]]]) -> Figure:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    panels = figure.subplots(1, len(_MEASURES), sharey=True)
    for panel, measure, label in zip(panels, _MEASURES, _MEASURE_LABELS, strict=True):
        values = [[subject[measure] for subject in subjects] for subjects in scores.values()]
        panel.boxplot(values, orientation="horizontal", manage_ticks=False)
        panel.set(xlabel=label, ylim=(len(scores) + 0.5, 0.5))
    panels[0].set_yticks(range(1, len(scores) + 1), list(scores))
    return figure


def _distribution_figure(by_subject: list[np.ndarray], label: str) -> Figure:
    """A histogram of all the values but the largest 2 %, and a box for each subject's."""
    pooled = np.concatenate(by_subject)
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, *right = figure.subplots(1, 1 + (len(pooled) > len(by_subject)), squeeze=False).flat
    counts, edges = np.histogram(pooled, 40, (0, np.quantile(pooled, 0.98, method="higher")))
    left.stairs(100 * counts / len(pooled), edges, fill=True)
    left.set(xlabel=label, ylabel=f"share of the {'voxels' if right else 'subjects'} (%)")
    for panel in right:
        panel.boxplot(by_subject, showfliers=False)
        panel.set(xlabel="subject (number)", ylabel=label)
    return figure
