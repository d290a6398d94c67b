"""Data from the paper's own scheme, as in its §IV, by SciPy's matrix exponential."""

import functools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from jmr import perfusion
from jmr.numerics.operators.smoothing import random_field

_SCALED_ADC_MM2_S = 0.01  # a brain's ADC of about 1,000 µm²/s, times the paper's 10⁻⁵
_LOG_CONTRAST = 0.7  # the deviation is then 0.8 of the mean; in the measured rat's brain it is 2


def upwind_series(
    start: np.ndarray, velocity: np.ndarray, diffusivity: np.ndarray, frames: int
) -> np.ndarray:
    """On 1 mm voxels, a second apart, with no flux through the faces."""
    index = np.arange(start.size).reshape(start.shape)
    rates = sparse.csr_array((start.size, start.size))
    for axis, length in enumerate(start.shape):
        below, above = (np.take(index, np.arange(length - 1) + n, axis).ravel() for n in (0, 1))
        along, spread = velocity[..., axis].ravel(), diffusivity.ravel()[above]
        for voxel, upstream, sense in ((below, above, -1), (above, below, 1)):
            weights = spread + np.maximum(sense * along[voxel], 0)
            rates += sparse.csr_array((weights, (voxel, upstream)), rates.shape)
            rates -= sparse.csr_array((weights, (voxel, voxel)), rates.shape)
    series = expm_multiply(rates, start.ravel(), start=0, stop=frames - 1, num=frames)
    return series.T.reshape(*start.shape, frames)


@functools.cache
def as_in_the_paper(
    process: str, shape: tuple[int, int, int], frames: int, seed: int
) -> perfusion.TracerPhantom:
    """A texture under V = ∇Γ₁ × ∇Γ₂ of up to a voxel per frame, or under an uneven diffusivity."""
    random = np.random.default_rng(seed)
    velocity = (process == "advection") * _velocity(potentials(random, shape))
    diffusivity = (process == "diffusion") * 0.1 * np.exp(0.4 * random_field(random, shape, 4.0))
    start = 1 + 0.25 * random_field(random, shape, 2.0)
    return perfusion.TracerPhantom(
        series=upwind_series(start, velocity, diffusivity, frames),
        velocity_mm_s=velocity,
        diffusivity_mm2_s=diffusivity,
    )


def potentials(random: np.random.Generator, shape: tuple[int, int, int]) -> np.ndarray:
    """Γ₁ and Γ₂ of a velocity of up to a voxel per frame."""
    both = np.stack([random_field(random, shape, 4.0) for _ in range(2)])
    return both / np.sqrt(np.linalg.norm(_velocity(both), axis=-1).max())


def _velocity(both: np.ndarray) -> np.ndarray:
    first, second = (np.moveaxis(np.gradient(own), 0, -1) for own in both)
    return np.cross(first, second)


@functools.cache
def like_a_patient(
    process: str, shape: tuple[int, int, int], frames: int, seed: int
) -> perfusion.TracerPhantom:
    """The same velocity, with the paper's size of D and a first frame like a bolus at its peak."""
    random = np.random.default_rng(seed)
    velocity = (process == "advection") * _velocity(potentials(random, shape))
    uneven = np.exp(0.4 * random_field(random, shape, 4.0))
    diffusivity = (process == "diffusion") * _SCALED_ADC_MM2_S * uneven
    tissues, vessels = (random_field(random, shape, width) for width in (2.0, 0.7))
    start = np.exp(_LOG_CONTRAST * (tissues + vessels) / np.sqrt(2))
    return perfusion.TracerPhantom(
        series=upwind_series(start, velocity, diffusivity, frames),
        velocity_mm_s=velocity,
        diffusivity_mm2_s=diffusivity,
    )
