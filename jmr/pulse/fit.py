"""Pulse-wave velocity from an EPI series."""

from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmr.errors import InputError, warn
from jmr.numerics import Convergence, Progress
from jmr.numerics.iterative_regularisation import steepest_descent
from jmr.numerics.solution import silent
from jmr.numerics.stencils import cell_divergence
from jmr.numerics.voxels import usable_voxels
from jmr.pulse.advection import EpiAcquisition, advect
from jmr.settings.pulse import PulseSettings

_RESOLVED_VOXELS_PER_FRAME = 0.1


@dataclass(frozen=True, kw_only=True)
class PulseFit(Convergence):
    """The velocity, along the voxel axes and zero outside `mask`."""

    mask: Bool[np.ndarray, "x y z"]
    velocity_mm_s: Float[np.ndarray, "x y z 3"]
    resolved_speed_mm_s: float
    """The speed above which this sampling makes the method read too low."""


class _Forward(eqx.Module):
    """F(v, ρ₀) = (ρ, Dv), with v in units of the resolved speed and lengths in voxels."""

    acquisition: EpiAcquisition
    speed_unit_mm_s: Float[Array, ""]
    divergence_weight: Float[Array, ""]
    mask: Float[Array, "x y z"]
    measured: Float[Array, "x y z"]
    frames: int = eqx.field(static=True)

    def __call__(self, unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        velocity, first_frame = unknowns[0] * self.mask[None], unknowns[1]
        series = advect(self.acquisition, self.speed_unit_mm_s * velocity, first_frame, self.frames)
        sizes = jnp.asarray(self.acquisition.voxel_size_mm, jnp.float32)
        divergence = cell_divergence(velocity, sizes / sizes.min())
        return series * self.measured[None], self.divergence_weight * divergence


def fit_pulse(
    series: np.ndarray,
    acquisition: EpiAcquisition,
    settings: PulseSettings | None = None,
    *,
    mask: np.ndarray | None = None,
    progress: Progress = silent,
) -> PulseFit:
    """Minimise ½‖ρ(v, ρ₀) − measured‖² + ½‖div v‖² + α‖(v, ρ₀)‖₁, stopping early.

    `series` is (x, y, z, frame). The velocity is held to `mask`.
    """
    settings = settings or PulseSettings()
    mask = usable_voxels(series, mask, need_signal=False)
    if series.shape[3] < 2:
        raise InputError("A velocity needs at least 2 frames.")
    if np.shape(acquisition.slice_times_s) != (series.shape[acquisition.slice_axis],):
        raise InputError(
            f"The series has {series.shape[acquisition.slice_axis]} slices, "
            f"but there are {np.size(acquisition.slice_times_s)} slice times."
        )
    measured = np.all(np.isfinite(series), axis=-1)
    series = np.where(measured[..., None], series, 0)
    if not np.ptp(series[mask], axis=-1).any():
        raise InputError("The series does not change over time within the mask.")
    peak = np.quantile(np.abs(series[mask][series[mask] != 0]), 0.999)
    data = np.moveaxis(series / peak, -1, 0).astype(np.float32)

    voxel_mm, frame_s = np.min(acquisition.voxel_size_mm), np.asarray(acquisition.frame_time_s)
    resolved_mm_s = float(_RESOLVED_VOXELS_PER_FRAME * voxel_mm / frame_s)
    forward = _Forward(
        acquisition=acquisition,
        speed_unit_mm_s=jnp.float32(resolved_mm_s),
        divergence_weight=jnp.float32(np.sqrt(settings.divergence_weight)),
        mask=jnp.asarray(mask.astype(np.float32)),
        measured=jnp.asarray(measured.astype(np.float32)),
        frames=len(data),
    )
    no_divergence = np.zeros(np.maximum(np.subtract(mask.shape, 1), 1), np.float32)
    fit = steepest_descent(
        forward,
        (jnp.asarray(data), jnp.asarray(no_divergence)),
        (np.zeros((3, *mask.shape), np.float32), data[0]),
        shrinkage=settings.sparsity,
        max_iterations=settings.max_iterations,
        on_step=lambda done: progress("Descending", done, settings.max_iterations),
    )
    velocity_mm_s = resolved_mm_s * np.moveaxis(np.asarray(fit.value[0]), 0, -1)
    unexplained = min(fit.history) / fit.history[0]
    if unexplained > 0.5:
        warn(
            f"Advection leaves {unexplained:.0%} of the change over time unexplained, so the map "
            f"is qualitative. This sampling resolves speeds up to about {resolved_mm_s:.2g} mm/s."
        )
    return PulseFit(
        mask=mask,
        velocity_mm_s=velocity_mm_s,
        resolved_speed_mm_s=resolved_mm_s,
        status=fit.status,
        history=fit.history,
    )
