"""A texture that swirls and diffuses, computed spectrally and not by the scheme being fitted."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import fft

from jmr.numerics.operators.smoothing import random_field


@dataclass(frozen=True, kw_only=True)
class TracerPhantom:
    """A concentration series on 1 mm voxels with a frame every second, and its fields."""

    series: Float[np.ndarray, "x y z frame"]
    velocity_mm_s: Float[np.ndarray, "x y z 3"]
    diffusivity_mm2_s: Float[np.ndarray, "x y z"]
    voxel_size_mm: tuple[float, float, float] = (1.0, 1.0, 1.0)
    frame_time_s: float = 1.0


def _refined(field: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Fourier interpolation of a periodic field."""
    for axis, length in zip((-3, -2, -1), shape, strict=True):
        spectrum = fft.rfft(field, axis=axis, norm="forward")
        field = np.asarray(fft.irfft(spectrum, length, axis=axis, norm="forward"))
    return field.astype(np.float32)


def tracer_phantom(
    *,
    shape: tuple[int, int, int] = (32, 32, 20),
    frames: int = 16,
    top_speed_mm_s: float = 0.6,
    mean_diffusivity_mm2_s: float = 0.05,
    noise: float = 0.01,
    texture_voxels: float = 2.0,
    clearance_per_s: float = 0.0,
    seed: int = 0,
) -> TracerPhantom:
    """A smooth texture of mean 1 and deviation 0.25 in a periodic swirl, with Gaussian noise."""
    random = np.random.default_rng(seed)
    angles = (2 * np.pi * np.arange(n) / n + random.uniform(0, 2 * np.pi) for n in shape)
    x, y, z = np.meshgrid(*angles, indexing="ij")
    # No component depends on its own coordinate, so the divergence is zero.
    velocity = np.stack(
        [np.sin(y) + 0.3 * np.cos(z), np.sin(x) + 0.3 * np.sin(z), np.cos(x + y) / 2]
    )
    velocity[2] *= shape[2] > 1
    velocity *= top_speed_mm_s / np.linalg.norm(velocity, axis=0).max()
    diffusivity = mean_diffusivity_mm2_s * (1 + 0.5 * np.cos(x) * np.cos(y))

    # A swirl draws the texture into threads, which a grid twice as fine still resolves.
    fine = tuple(n * (2 if n > 1 and top_speed_mm_s * frames > 12 else 1) for n in shape)
    fine_velocity, fine_diffusivity = (_refined(field, fine) for field in (velocity, diffusivity))
    steps = np.divide(shape, fine)
    frequencies = (
        fft.fftfreq(fine[0], steps[0]),
        fft.fftfreq(fine[1], steps[1]),
        fft.rfftfreq(fine[2], steps[2]),
    )
    derivative = (2j * np.pi * np.stack(np.meshgrid(*frequencies, indexing="ij"))).astype(
        np.complex64
    )

    def rate(spectrum: np.ndarray) -> np.ndarray:
        flux = -fine_velocity * np.asarray(fft.irfftn(spectrum, fine))
        if mean_diffusivity_mm2_s:
            flux += fine_diffusivity * np.asarray(fft.irfftn(derivative * spectrum, fine))
        return (derivative * np.asarray(fft.rfftn(flux, fine))).sum(axis=0)

    substeps = math.ceil(
        0.5 + 2 * top_speed_mm_s / steps.min() + 11 * diffusivity.max() / steps.min() ** 2
    )
    spectra = [
        np.asarray(
            fft.rfftn(_refined(1 + 0.25 * random_field(random, shape, texture_voxels), fine))
        )
    ]
    for _ in range(frames - 1):
        spectrum = spectra[-1]
        for _ in range(substeps):
            stage = spectrum
            for divisor in (4, 3, 2, 1):
                stage = spectrum + rate(stage) / (divisor * substeps)
            spectrum = stage
        spectra.append(spectrum)
    samples = tuple(slice(None, None, m // n) for m, n in zip(fine, shape, strict=True))
    series = np.stack(
        [np.asarray(fft.irfftn(spectrum, fine))[samples] for spectrum in spectra], axis=-1
    )
    series *= np.exp(-clearance_per_s * np.arange(frames))  # an even clearance commutes with both
    return TracerPhantom(
        series=series + noise * random.standard_normal(series.shape),
        velocity_mm_s=np.moveaxis(velocity, 0, -1),
        diffusivity_mm2_s=diffusivity,
    )
