"""§IV: effectiveness, robustness and identifiability; and what clearance does to them."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from experiments.findings import Findings, relative_error
from experiments.piano.upwind import as_in_the_paper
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


_SCHEMES = {"upwind": as_in_the_paper, "spectral": pure}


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
    scheme: str,
    shape: list[int],
    frames: int,
    noises: list[float],
    max_iterations: int | None = None,
) -> Findings:
    """Both methods, on data from the `upwind` scheme of the paper or from a `spectral` one."""
    truth = _SCHEMES[scheme](process, tuple(shape), frames, seed)
    size = _sizes(truth)[process]
    unit = {"advection": "speed (mm/s)", "diffusion": "D (mm²/s)"}[process]
    limits = (0, float(size.max()))
    rows, figures, curves = [], {}, {}
    for method in ("piano", "potential"):
        layers, errors = [plot.Layer(size, f"true {unit}", limits)], []
        for noise in noises:
            fit = _fit(
                truth, noise, seed, method=method, fields=process, max_iterations=max_iterations
            )
            found = _sizes(fit)[process]
            errors.append(np.abs(found - size).mean() / size.max())
            rows.append(
                {
                    "method": method,
                    "noise": noise,
                    "relative error": field_error(fit, truth),
                    "MAE over the maximum": errors[-1],
                }
            )
            layers.append(plot.Layer(found, f"{method}: {unit} at {noise:.0%} noise", limits))
        number = 4 if process == "advection" else 5
        figures[f"figure_{number}_{method}"] = plot.map_figure(layers, np.eye(4), views=1)
        curves[method] = (100 * np.array(noises), errors)
    figures["figure_3"] = plot.curves_figure(curves, "noise (%)", "MAE over the maximum")
    return Findings(figures, {"errors": rows})


def own_test(
    *, seed: int, shape: list[int], frames: int, fields: int, max_iterations: int | None = None
) -> Findings:
    """The paper's advection test on several velocities, with no flag but the method."""
    rows = []
    for number in range(seed, seed + fields):
        truth = as_in_the_paper("advection", tuple(shape), frames, number)
        for optimiser, steps in (("adam", max_iterations), ("momentum", max_iterations or 500)):
            fit = _fit(truth, 0, number, method="piano", optimiser=optimiser, max_iterations=steps)
            rows.append(
                {
                    "seed": number,
                    "optimiser": optimiser,
                    "steps": fit.iterations,
                    "relative error": relative_error(fit.velocity_mm_s, truth.velocity_mm_s),
                    "the same, away from the faces": field_error(fit, truth),
                }
            )
    return Findings(tables={"errors": rows})


def clearance(
    *, seed: int, shape: list[int], frames: int, model: str, max_iterations: int | None = None
) -> Findings:
    """A swirl with 2 % noise that loses 3 % of its tracer in each frame."""
    rate_per_s, truth = -np.log(0.97), pure("advection", tuple(shape), frames, seed)
    truth = replace(truth, series=truth.series * np.exp(-rate_per_s * np.arange(frames)))
    fit = _fit(truth, 0.02, seed, model=model, max_iterations=max_iterations)
    found_per_s = 0.0 if fit.clearance_per_s is None else np.median(fit.clearance_per_s[INNER])
    row = {
        "relative error of V": field_error(fit, truth),
        "median clearance over the truth": found_per_s / rate_per_s,
    }
    return Findings(tables={"errors": [row]})


def identifiability(
    *,
    seed: int,
    process: str,
    shape: list[int],
    frames: int,
    cases: list[dict[str, Any]],
    scheme: str = "spectral",
) -> Findings:
    """Each case has a `noise`, and any settings of the fit."""
    truth, rows, layers = _SCHEMES[scheme](process, tuple(shape), frames, seed), [], []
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
