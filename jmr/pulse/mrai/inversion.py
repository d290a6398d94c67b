"""The method of Hubmer et al.: invert F(v, ρ₀) = (ρ, ρ₀, Dv) by gradient steps.

Inside, the series has a peak of about one, lengths are in voxels, and the unit of speed is the
largest that the scheme resolves. For the paper's phantom these are the paper's own units.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmr import numerics
from jmr.numerics import Progress, Solution
from jmr.numerics.compute.devices import gathered, slab, spread
from jmr.numerics.compute.precision import single
from jmr.numerics.operators.stencils import cell_divergence
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.fluctuation import background_noise
from jmr.pulse.mrai.advection import advect
from jmr.pulse.mrai.metrics import DiagonalMetric, Unknowns, WaveletMetric
from jmr.settings.pulse import PulseSettings

RESOLVED_VOXELS_PER_FRAME = 0.1
_PATIENCE = 10


class MraiOperator(eqx.Module):
    """F(v, ρ₀). Its first part is the whole series, ρ₀ included, where that was `measured`."""

    acquisition: EpiAcquisition
    speed_unit_mm_s: Float[Array, ""]
    divergence_weight: Float[Array, ""]
    mask: Float[Array, "x y z"]
    measured: Float[Array, "x y z"]
    frames: int = eqx.field(static=True)

    def __call__(self, unknowns: Unknowns) -> tuple[Array, Array]:
        velocity, first_frame = slab(unknowns[0] * self.mask[None], 1), slab(unknowns[1], 0)
        series = advect(self.acquisition, self.speed_unit_mm_s * velocity, first_frame, self.frames)
        sizes_mm = jnp.asarray(self.acquisition.voxel_size_mm, velocity.dtype)
        sources = cell_divergence(velocity, sizes_mm / sizes_mm.min())
        return series * self.measured[None], self.divergence_weight * sources


def intensity_unit(
    series: Float[np.ndarray, "x y z frame"], mask: Bool[np.ndarray, "x y z"]
) -> float:
    """A peak that a few wild voxels do not move."""
    sizes = np.abs(series[mask])
    return float(np.quantile(sizes[sizes != 0], 0.999))


def resolved_speed_mm_s(acquisition: EpiAcquisition) -> float:
    voxel_mm, frame_s = np.min(acquisition.voxel_size_mm), np.asarray(acquisition.frame_time_s)
    return float(RESOLVED_VOXELS_PER_FRAME * voxel_mm / frame_s)


def mrai_equation(
    scaled: Float[np.ndarray, "x y z frame"],
    acquisition: EpiAcquisition,
    settings: PulseSettings,
    mask: Bool[np.ndarray, "x y z"],
    measured: Bool[np.ndarray, "x y z"],
) -> tuple[MraiOperator, tuple[Array, Array], Unknowns]:
    """F and the right side of F(v, ρ₀) = (ρ, 0), for a series in `intensity_unit`s; and a start."""
    frames = single(np.moveaxis(scaled, -1, 0))
    forward = MraiOperator(
        acquisition=acquisition,
        speed_unit_mm_s=single(resolved_speed_mm_s(acquisition)),
        divergence_weight=single(math.sqrt(settings.divergence_weight)),
        mask=single(mask),
        measured=single(measured),
        frames=len(frames),
    )
    no_sources = single(np.zeros(np.maximum(np.subtract(mask.shape, 1), 1)))
    at_rest = single(np.zeros((3, *mask.shape)))
    return forward, (frames, no_sources), (at_rest, frames[0])


def mrai_solver(settings: PulseSettings, mask: Array, noise_norm: float) -> numerics.Landweber:
    """The iteration (5.7), in a Sobolev norm. It stops by the discrepancy principle (5.4)."""
    wavelets = WaveletMetric(float(settings.sobolev_order), mask)
    return numerics.Landweber(
        settings.descent,
        inverse_metric=wavelets if settings.inner_product == "wavelet" else DiagonalMetric(),
        noise_norm=settings.discrepancy_factor * noise_norm,
        patience=math.inf if settings.stop == "never" else _PATIENCE,
        max_iterations=settings.max_iterations,
    )


def invert_advection(
    series: Float[np.ndarray, "x y z frame"],
    acquisition: EpiAcquisition,
    settings: PulseSettings,
    mask: Bool[np.ndarray, "x y z"],
    measured: Bool[np.ndarray, "x y z"],
    progress: Progress,
) -> Solution[tuple[np.ndarray, np.ndarray]]:
    """Minimise ½‖ρ(v, ρ₀) − series‖² + ½‖Dv‖² + α‖(v, ρ₀)‖ₚᵖ/p, stopping early.

    The value is the velocity in mm/s, components last, and ρ₀ in the units of the series.
    """
    unit = intensity_unit(series, mask)
    equation = mrai_equation(series / unit, acquisition, settings, mask, measured)
    forward, data, start = spread(equation, len(mask))
    fit = numerics.invert_with_progress(
        forward,
        data,
        start,
        penalty=numerics.l1(float(settings.sparsity), power=settings.sparsity_power),
        solver=mrai_solver(settings, forward.mask, _noise_norm(series, settings) / unit),
        on_step=lambda done: progress("Descending", done, settings.max_iterations),
    )
    velocity, first_frame = map(gathered, fit.value)
    value = resolved_speed_mm_s(acquisition) * np.moveaxis(velocity, 0, -1), unit * first_frame
    return Solution(value=value, status=fit.status, history=fit.history)


def _noise_norm(series: Float[np.ndarray, "x y z frame"], settings: PulseSettings) -> float:
    """δ, if the descent is to stop there."""
    if settings.stop != "discrepancy":
        return 0.0
    samples = np.count_nonzero(np.ptp(series, axis=-1)) * series.shape[3]
    return (settings.noise or background_noise(series)) * math.sqrt(samples)
