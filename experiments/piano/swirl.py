"""§IV: effectiveness, robustness and identifiability, on data from a finer spectral scheme."""

import functools
from typing import Any

import numpy as np

from experiments.findings import Findings, relative_error
from jmr import perfusion, plot
from jmr.scan.noise import add_rician_noise

INNER = 3 * (slice(6, -6),)


@functools.cache
def pure(
    process: str, shape: tuple[int, int, int], frames: int, seed: int
) -> perfusion.TracerPhantom:
    """Advection at up to a voxel per frame, or diffusion, without noise."""
    speed, diffusivity = {"advection": (1.0, 0.0), "diffusion": (0.0, 0.1)}[process]
    return perfusion.tracer_phantom(
        shape=shape,
        frames=frames,
        top_speed_mm_s=speed,
        mean_diffusivity_mm2_s=diffusivity,
        noise=0,
        texture_voxels=2.5,
        seed=seed,
    )


def field_error(fit: perfusion.PerfusionFit, truth: perfusion.TracerPhantom) -> float:
    """Of the field that is there, six voxels away from the faces."""
    name = "velocity_mm_s" if truth.velocity_mm_s.any() else "diffusivity_mm2_s"
    return relative_error(getattr(fit, name)[INNER], getattr(truth, name)[INNER])


def _fit(
    truth: perfusion.TracerPhantom, noise: float, seed: int, **settings: Any
) -> perfusion.PerfusionFit:
    series = (
        add_rician_noise(np.random.default_rng(seed), truth.series, noise)
        if noise
        else truth.series
    )
    return perfusion.fit_perfusion(series, 1.0, perfusion.PerfusionSettings(**settings), seed=seed)


def _sizes(fields: perfusion.PerfusionFit | perfusion.TracerPhantom) -> dict[str, np.ndarray]:
    return {
        "advection": np.linalg.norm(fields.velocity_mm_s, axis=-1),
        "diffusion": fields.diffusivity_mm2_s,
    }


def robustness(
    *,
    seed: int,
    process: str,
    shape: list[int],
    frames: int,
    noises: list[float],
    max_iterations: int = 300,
) -> Findings:
    truth = pure(process, tuple(shape), frames, seed)
    size, unit = (
        _sizes(truth)[process],
        {"advection": "speed (mm/s)", "diffusion": "D (mm²/s)"}[process],
    )
    rows, layers = [], [plot.Layer(size, f"true {unit}", (0, float(size.max())))]
    for noise in noises:
        fit = _fit(truth, noise, seed, fields=process, max_iterations=max_iterations)
        found = _sizes(fit)[process]
        rows.append(
            {
                "noise": noise,
                "relative error": field_error(fit, truth),
                "MAE over the maximum": np.abs(found - size).mean() / size.max(),
            }
        )
        layers.append(plot.Layer(found, f"{unit} at {noise:.0%} noise", (0, float(size.max()))))
    return Findings({"fields": plot.map_figure(layers, np.eye(4), views=1)}, {"errors": rows})


def identifiability(
    *, seed: int, process: str, shape: list[int], frames: int, cases: list[dict[str, Any]]
) -> Findings:
    """Each case has a `noise`, and any settings of the fit."""
    truth, rows, layers = pure(process, tuple(shape), frames, seed), [], []
    for case in cases:
        fit, method = _fit(truth, seed=seed, **case), case.get("method", "potential")
        sizes = _sizes(fit)
        absent = sizes["diffusion" if process == "advection" else "advection"]
        rows.append(
            {
                "method": method,
                "noise": case["noise"],
                "relative error": field_error(fit, truth),
                "absent over present field": absent.mean() / sizes[process].mean(),
                "the same, away from the faces": absent[INNER].mean()
                / sizes[process][INNER].mean(),
            }
        )
        top = float(_sizes(truth)[process].max())
        layers += [
            plot.Layer(size, f"{method}, noise {case['noise']:g}: {name}", (0, top))
            for name, size in sizes.items()
        ]
    return Findings({"fields": plot.map_figure(layers, np.eye(4), views=1)}, {"errors": rows})
