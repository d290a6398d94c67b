"""The method of Hubmer et al.: invert F(v, ρ₀) = (ρ, ρ₀, Dv) by gradient steps.

Inside, the series has a peak of about one, lengths are in voxels, and the unit of speed is the
largest that the scheme resolves. For the paper's phantom these are the paper's own units.
"""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmr.numerics import Progress, Solution
from jmr.numerics.compute.devices import gathered, slab, spread
from jmr.numerics.operators.stencils import cell_divergence
from jmr.numerics.operators.wavelets import sobolev_smoothing
from jmr.numerics.solvers.iterative_regularisation import InverseProblem, regularised_descent
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.fluctuation import background_noise
from jmr.pulse.mrai.advection import advect
from jmr.settings.pulse import PulseSettings

RESOLVED_VOXELS_PER_FRAME = 0.1
_PATIENCE = 10

Unknowns = tuple[Float[Array, "3 x y z"], Float[Array, "x y z"]]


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
        sizes = jnp.asarray(self.acquisition.voxel_size_mm, velocity.dtype)
        divergence = cell_divergence(velocity, sizes / sizes.min())
        return series * self.measured[None], self.divergence_weight * divergence


class DiagonalMetric(eqx.Module):
    """H⁻¹ for the diagonal of the hat functions' H¹ products, scaled to a mean of one.

    Each face that a voxel lies on cuts its hat function in half, whatever the voxel size.
    """

    def __call__(self, gradient: Unknowns) -> Unknowns:
        velocity, first_frame = gradient
        for axis, length in enumerate(first_frame.shape):
            diagonal = np.where(np.isin(np.arange(length), (0, length - 1)), 0.5, 1)
            along = [-1 if index == axis + 1 else 1 for index in range(4)]
            velocity *= (diagonal.mean() / diagonal).astype(velocity.dtype).reshape(along)
        return velocity, first_frame


class WaveletMetric(eqx.Module):
    """H⁻¹ for the wavelet form of the H^order product. It keeps the velocity within the mask."""

    order: Any
    mask: Float[Array, "x y z"]

    def __call__(self, gradient: Unknowns) -> Unknowns:
        return sobolev_smoothing(gradient[0], self.order) * self.mask[None], gradient[1]


def intensity_unit(
    series: Float[np.ndarray, "x y z frame"], mask: Bool[np.ndarray, "x y z"]
) -> float:
    """A peak that a few wild voxels do not move."""
    sizes = np.abs(series[mask])
    return float(np.quantile(sizes[sizes != 0], 0.999))


def resolved_speed_mm_s(acquisition: EpiAcquisition) -> float:
    voxel_mm, frame_s = np.min(acquisition.voxel_size_mm), np.asarray(acquisition.frame_time_s)
    return float(RESOLVED_VOXELS_PER_FRAME * voxel_mm / frame_s)


def mrai_problem(
    scaled: Float[np.ndarray, "x y z frame"],
    acquisition: EpiAcquisition,
    settings: PulseSettings,
    mask: Bool[np.ndarray, "x y z"],
    measured: Bool[np.ndarray, "x y z"],
) -> tuple[InverseProblem, Unknowns]:
    """The problem for a series in `intensity_unit`s, and the point to start from."""
    data = jnp.asarray(np.moveaxis(scaled, -1, 0).astype(np.float32))
    inside = jnp.asarray(mask.astype(np.float32))
    forward = MraiOperator(
        acquisition=acquisition,
        speed_unit_mm_s=jnp.float32(resolved_speed_mm_s(acquisition)),
        divergence_weight=jnp.float32(math.sqrt(settings.divergence_weight)),
        mask=inside,
        measured=jnp.asarray(measured.astype(np.float32)),
        frames=len(data),
    )
    no_divergence = jnp.asarray(np.zeros(np.maximum(np.subtract(mask.shape, 1), 1), np.float32))
    wavelets = WaveletMetric(float(settings.sobolev_order), inside)
    problem = InverseProblem(
        forward,
        (data, no_divergence),
        float(settings.sparsity),
        settings.sparsity_power,
        wavelets if settings.inner_product == "wavelet" else DiagonalMetric(),
    )
    return problem, (jnp.asarray(np.zeros((3, *mask.shape), np.float32)), data[0])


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
    problem, start = spread(
        mrai_problem(series / unit, acquisition, settings, mask, measured), len(mask)
    )
    noise_norm = 0.0
    if settings.stop == "discrepancy":
        samples = np.count_nonzero(np.ptp(series, axis=-1)) * series.shape[3]
        noise_norm = (settings.noise or background_noise(series)) / unit * math.sqrt(samples)
    fit = regularised_descent(
        problem,
        start,
        scheme=settings.descent,
        noise_norm=settings.discrepancy_factor * noise_norm,
        patience=math.inf if settings.stop == "never" else _PATIENCE,
        max_iterations=settings.max_iterations,
        on_step=lambda done: progress("Descending", done, settings.max_iterations),
    )
    velocity, first_frame = map(gathered, fit.value)
    value = resolved_speed_mm_s(acquisition) * np.moveaxis(velocity, 0, -1), unit * first_frame
    return Solution(value=value, status=fit.status, history=fit.history)
