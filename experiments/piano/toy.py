"""Figure 1: a blob under constant velocity and diffusivity."""

import numpy as np

from experiments.findings import Findings, relative_error
from experiments.piano.upwind import upwind_series
from jmr import perfusion, plot

_VELOCITY_MM_S, _DIFFUSIVITY_MM2_S = np.array([0.5, 0.3]), 0.1


def recover(
    *, seed: int, size: int, frames: int, scheme: str, max_iterations: int | None = None
) -> Findings:
    """The data are the `analytic` solution, or come from the paper's `upwind` scheme."""
    time_s = np.arange(frames)
    offset_mm = (
        np.indices((size, size))[..., None]
        - size / 3
        - _VELOCITY_MM_S[:, None, None, None] * time_s
    )
    variance_mm2 = (size / 12) ** 2 + 2 * _DIFFUSIVITY_MM2_S * time_s
    series = (np.exp(-np.square(offset_mm).sum(axis=0) / (2 * variance_mm2)) / variance_mm2)[
        :, :, None
    ]
    series /= series.max()
    if scheme == "upwind":
        even = np.ones(series.shape[:3])
        velocity = even[..., None] * np.append(_VELOCITY_MM_S, 0)
        series = upwind_series(series[..., 0], velocity, even * _DIFFUSIVITY_MM2_S, frames)
    visited, rows, shown = series.mean(axis=-1) > 0.15, [], {"measured": series}
    for method in ("potential", "piano"):
        settings = perfusion.PerfusionSettings(method=method, max_iterations=max_iterations)
        fit = perfusion.fit_perfusion(series, 1.0, settings, seed=seed)
        shown[settings.method] = fit.predicted
        velocity_mm_s = fit.velocity_mm_s[visited, :2].mean(axis=0)
        diffusivity_mm2_s = fit.diffusivity_mm2_s[visited].mean()
        rows.append(
            {
                "method": settings.method,
                "velocity on the path (mm/s)": velocity_mm_s,
                "true velocity": _VELOCITY_MM_S,
                "diffusivity on the path (mm²/s)": diffusivity_mm2_s,
                "true diffusivity": _DIFFUSIVITY_MM2_S,
                "the larger relative error": max(
                    relative_error(velocity_mm_s, _VELOCITY_MM_S),
                    abs(diffusivity_mm2_s / _DIFFUSIVITY_MM2_S - 1),
                ),
            }
        )
    layers = [
        plot.Layer(values[..., frame] + 1e-9, f"{name} at {frame} s (a.u.)", (0, 1))
        for name, values in shown.items()
        for frame in (0, frames // 2, frames - 1)
    ]
    return Findings({"figure_1": plot.map_figure(layers, np.eye(4))}, {"fields": rows})
