"""One fit to a simulated process with known fields, and its scores."""

import functools
from typing import Any

import numpy as np

from experiments.findings import relative_error
from experiments.piano.upwind import as_in_the_paper, like_a_patient
from jmr import perfusion
from jmr.scan.noise import add_rician_noise

INNER = 3 * (slice(6, -6),)
LABELS = {"advection": "speed (mm/s)", "diffusion": "D (mm²/s)"}

Fields = perfusion.PerfusionFit | perfusion.TracerPhantom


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


SCHEMES = {"patient": like_a_patient, "upwind": as_in_the_paper, "spectral": pure}


def noisy(series: np.ndarray, level: float, seed: int) -> np.ndarray:
    """Rician noise whose deviation is that share of each value, as we read §IV-A."""
    if not level:
        return series
    return series * add_rician_noise(np.random.default_rng(seed), np.ones_like(series), level)


def fitted(
    series: np.ndarray, seed: int, start: dict[str, np.ndarray] | None = None, **settings: Any
) -> perfusion.PerfusionFit:
    """The paper's method gets every frame, as it does in the paper."""
    as_published: dict[str, Any] = {"hold_out": "none"} if settings.get("method") == "piano" else {}
    chosen = perfusion.PerfusionSettings(**as_published | settings)
    return perfusion.fit_perfusion(series, 1.0, chosen, seed=seed, resume=start)


def sizes(fields: Fields) -> dict[str, np.ndarray]:
    return {
        "advection": np.linalg.norm(fields.velocity_mm_s, axis=-1),
        "diffusion": fields.diffusivity_mm2_s,
    }


def scores(fit: perfusion.PerfusionFit, truth: Fields, process: str) -> dict[str, float]:
    """The paper's score, which is of ‖V‖ and not of V, and two that put it in proportion."""
    found, true = sizes(fit)[process], sizes(truth)[process]
    error = np.abs(found - true).mean()
    return {
        "MAE over the maximum": error / true.max(),
        "MAE over that of no field": error / true.mean(),
        "mean over the true mean": found.mean() / true.mean(),
    }


def field_error(fit: perfusion.PerfusionFit, truth: perfusion.TracerPhantom) -> float:
    """Of the field that is there, six voxels away from the faces."""
    name = "velocity_mm_s" if truth.velocity_mm_s.any() else "diffusivity_mm2_s"
    return relative_error(getattr(fit, name)[INNER], getattr(truth, name)[INNER])
