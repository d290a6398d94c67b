"""Table I and the histograms of §V, with the paper's equation: no clearance and no arrival."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from experiments.findings import Findings
from experiments.piano.isles import find_subjects, read_subject, write_simulated_subject
from jmr import perfusion, plot

_MEASURES = ("mean_ratio", "deviation_ratio", "absolute_t", "auc_value", "auc_ratio")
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
    healthy: dict[str, list] = {
        "speed (mm/s)": [],
        "Péclet number": [],
        "inverse Péclet number": [],
        "MAPE (%)": [],
    }
    for folder in find_subjects(isles):
        subject = read_subject(folder)
        grid, tracer = subject.series.grid, perfusion.prepare_tracer(subject.series.data, "dsc")
        fit = perfusion.fit_perfusion(
            tracer.concentration[..., tracer.start :],
            frame_time_s,
            perfusion.PerfusionSettings(model="transport", **settings),
            mask=tracer.mask,
            voxel_size_mm=grid.voxel_size_mm,
            seed=seed,
        )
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
        healthy["MAPE (%)"].append([fit.percentage_error[fit.mask].mean()])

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
    pooled = {label: np.concatenate(values) for label, values in healthy.items()}
    means = [
        {"quantity": label, "mean": pooled[label].mean(), "paper mean": published}
        for label, published in (("speed (mm/s)", 1.875), ("MAPE (%)", 3.06))
    ]
    names = ("speed", "peclet", "inverse_peclet", "mape")
    figures = {
        name: plot.histogram_figure(values, label)
        for name, (label, values) in zip(names, pooled.items(), strict=True)
    }
    return Findings(
        figures,
        {"table_1": sorted(table, key=lambda row: _MEASURES.index(row["measure"])), "means": means},
    )
