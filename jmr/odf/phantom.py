"""Bundles that cross and bend, made from tensors rather than by the convolution being fitted."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float

from jmr.odf.sphere.directions import spiral_directions
from jmr.scan.noise import add_rician_noise

_AXIAL_MM2_S, _RADIAL_MM2_S = 1.7e-3, 0.3e-3


@dataclass(frozen=True, kw_only=True)
class FibrePhantom:
    """A scan and its fibres: unit directions times volume fractions, zero where absent."""

    series: Float[np.ndarray, "x y z volume"]
    b_values: Float[np.ndarray, " volume"]
    directions: Float[np.ndarray, "volume 3"]
    affine: Float[np.ndarray, "4 4"]
    mask: Bool[np.ndarray, "x y z"]
    fibres: Float[np.ndarray, "x y z fibre 3"]


def fibre_phantom(
    *,
    layout: Literal["cross", "circle", "both"] = "both",
    size: int = 32,
    crossing_deg: float = 70.0,
    background_mm2_s: float | None = None,
    directions: int = 30,
    b_value: float = 1500.0,
    snr: float = 15.0,
    seed: int = 0,
) -> FibrePhantom:
    """Three slices with two straight bundles that cross, a ring, or both.

    With a `background_mm2_s`, isotropic tissue fills the rest and belongs to the mask.
    The noise is Rician, and `snr` is the unweighted signal over its deviation.
    """
    random = np.random.default_rng(seed)
    x, y, _ = np.meshgrid(*2 * [np.linspace(-1, 1, size)], np.arange(3), indexing="ij")
    bundles = []
    if layout != "circle":
        for angle in random.uniform(0, np.pi) + np.deg2rad([0, crossing_deg]):
            inside = np.abs(y * np.cos(angle) - x * np.sin(angle)) < 0.22
            bundles.append((inside, np.full_like(x, angle)))
    if layout != "cross":
        bundles.append((np.abs(np.hypot(x, y) - 0.75) < 0.17, np.arctan2(y, x) + np.pi / 2))
    present, angles = (np.stack(part, axis=-1) for part in zip(*bundles, strict=True))
    axes = np.stack([np.cos(angles), np.sin(angles), np.zeros_like(angles)], axis=-1)
    fractions = present / np.maximum(present.sum(axis=-1, keepdims=True), 1)

    gradients = np.vstack([np.zeros(3), spiral_directions(directions)])
    b_values = np.append(0, np.full(directions, b_value))
    diffusivity = _RADIAL_MM2_S + (_AXIAL_MM2_S - _RADIAL_MM2_S) * (axes @ gradients.T) ** 2
    clean = 1000 * (fractions[..., None] * np.exp(-b_values * diffusivity)).sum(axis=-2)
    mask = np.any(present, axis=-1)
    if background_mm2_s is not None:
        clean[~mask], mask = 1000 * np.exp(-b_values * background_mm2_s), np.ones_like(mask)
    return FibrePhantom(
        series=add_rician_noise(random, clean, 1000 / snr),
        b_values=b_values,
        directions=gradients,
        affine=np.diag([2.0, 2.0, 2.0, 1.0]),
        mask=mask,
        fibres=fractions[..., None] * axes,
    )


def angular_errors_deg(
    peaks: Float[np.ndarray, "*voxel peak 3"], fibres: Float[np.ndarray, "*voxel fibre 3"]
) -> Float[np.ndarray, " present"]:
    """For each true fibre, the angle to the nearest peak; 90° if its voxel has none."""
    peak_sizes, fibre_sizes = (np.linalg.norm(v, axis=-1) for v in (peaks, fibres))
    sizes = np.maximum(fibre_sizes[..., None] * peak_sizes[..., None, :], 1e-30)
    cosines = (np.abs(fibres @ peaks.mT) / sizes).max(axis=-1)[fibre_sizes > 0]
    return np.degrees(np.arccos(np.minimum(cosines, 1)))
