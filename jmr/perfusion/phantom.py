"""A texture that swirls and diffuses, computed spectrally and not by the scheme being fitted."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import fft

from jmr.numerics.smoothing import random_field


@dataclass(frozen=True, kw_only=True)
class TracerPhantom:
    """A concentration series on 1 mm voxels with a frame every second, and its fields."""

    series: Float[np.ndarray, "x y z frame"]
    velocity_mm_s: Float[np.ndarray, "x y z 3"]
    diffusivity_mm2_s: Float[np.ndarray, "x y z"]
    voxel_size_mm: tuple[float, float, float] = (1.0, 1.0, 1.0)
    frame_time_s: float = 1.0


def tracer_phantom(
    *,
    shape: tuple[int, int, int] = (32, 32, 20),
    frames: int = 16,
    top_speed_mm_s: float = 0.6,
    mean_diffusivity_mm2_s: float = 0.05,
    noise: float = 0.01,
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

    frequencies = (fft.fftfreq(shape[0]), fft.fftfreq(shape[1]), fft.rfftfreq(shape[2]))
    derivative = 2j * np.pi * np.stack(np.meshgrid(*frequencies, indexing="ij"))

    def rate(spectrum: np.ndarray) -> np.ndarray:
        fields = np.asarray(fft.irfftn(np.stack([spectrum, *(derivative * spectrum)]), shape))
        flux = diffusivity * fields[1:] - velocity * fields[0]
        return (derivative * np.asarray(fft.rfftn(flux, shape))).sum(axis=0)

    substeps = math.ceil(1 + 2 * top_speed_mm_s + 12 * diffusivity.max())
    spectra = [np.asarray(fft.rfftn(1 + 0.25 * random_field(random, shape, 2.0)))]
    for _ in range(frames - 1):
        spectrum = spectra[-1]
        for _ in range(substeps):
            stage = spectrum
            for divisor in (4, 3, 2, 1):
                stage = spectrum + rate(stage) / (divisor * substeps)
            spectrum = stage
        spectra.append(spectrum)
    series = np.moveaxis(np.asarray(fft.irfftn(np.stack(spectra), shape)), 0, -1)
    return TracerPhantom(
        series=series + noise * random.standard_normal(series.shape),
        velocity_mm_s=np.moveaxis(velocity, 0, -1),
        diffusivity_mm2_s=diffusivity,
    )
