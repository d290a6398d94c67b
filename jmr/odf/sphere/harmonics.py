"""Even real spherical harmonics, in MRtrix's order and signs."""

import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, Int
from scipy import special

from jmr.numerics.compute.tracing import array_module
from jmr.odf.sphere.directions import quadrature


def orders(lmax: int) -> Int[np.ndarray, " harmonic"]:
    """The order l of each coefficient. That of (l, m) is at index l(l + 1)/2 + m."""
    even = np.arange(0, lmax + 1, 2)
    return np.repeat(even, 2 * even + 1)


def lmax_of(coefficients: int) -> int:
    lmax = (math.isqrt(8 * coefficients + 1) - 3) // 2
    if lmax % 2 or len(orders(lmax)) != coefficients:
        raise ValueError(f"No order of even harmonics has {coefficients} coefficients.")
    return lmax


def spherical_harmonics(
    directions: Float[ArrayLike, "*direction 3"], lmax: int
) -> Float[Any, "*direction harmonic"]:
    """The orthonormal basis along directions: √2·Im Y for m < 0, Y, and √2·Re Y for m > 0.

    It is a NumPy array in float64, or a JAX array under `jit`, `vmap` and `grad`. As polynomials in
    x, y and z, the harmonics have derivatives even at the poles. A zero vector counts as along x.
    """
    xp = array_module(directions)
    x, y, z = xp.moveaxis(xp.asarray(directions, float), -1, 0)
    x = xp.where((x == 0) & (y == 0) & (z == 0), 1, x)
    length = xp.sqrt(x**2 + y**2 + z**2)
    x, y, z = x / length, y / length, z / length

    columns = {}
    cosine, sine = xp.ones_like(x), xp.zeros_like(x)  # the parts of (x + iy)^m
    sectoral = 1 / math.sqrt(4 * math.pi)
    for m in range(lmax + 1):
        # Legendre's normalised functions over sin^m θ, by their recurrence in the order.
        before, legendre = 0.0, sectoral * (math.sqrt(2) if m else 1.0)
        for order in range(m, lmax + 1):
            columns[order, -m], columns[order, m] = legendre * sine, legendre * cosine
            back = math.sqrt((order**2 - m**2) / (4 * order**2 - 1))
            forth = math.sqrt(((order + 1) ** 2 - m**2) / (4 * (order + 1) ** 2 - 1))
            before, legendre = legendre, (z * legendre - back * before) / forth
        cosine, sine = cosine * x - sine * y, sine * x + cosine * y
        sectoral *= -math.sqrt((2 * m + 3) / (2 * m + 2))
    even = range(0, lmax + 1, 2)
    return xp.stack([columns[order, m] for order in even for m in range(-order, order + 1)], -1)


def zonal_harmonics(cosines: Float[np.ndarray, "*at"], lmax: int) -> Float[np.ndarray, "*at order"]:
    """The harmonics with m = 0, at the cosines of angles to their axis."""
    even = np.arange(0, lmax + 1, 2)
    return np.sqrt((2 * even + 1) / (4 * np.pi)) * special.eval_legendre(even, cosines[..., None])


def generalised_anisotropy(
    odf: Float[np.ndarray, "*voxel harmonic"],
) -> Float[np.ndarray, "*voxel"]:
    """GFA: the ODF's deviation over the sphere, relative to its root mean square."""
    anisotropic = np.square(odf[..., 1:]).sum(axis=-1)
    return np.sqrt(anisotropic / np.maximum(anisotropic + odf[..., 0] ** 2, 1e-30))


def order_two_tensors(
    signals: Float[np.ndarray, "voxel volume"],
    directions: Float[np.ndarray, "volume 3"],
    shell: Int[np.ndarray, " volume"],
) -> Float[np.ndarray, "voxel 3 3"]:
    """The traceless T for which qᵀTq, plus a constant on each shell, best fits the signal."""
    squares = directions[:, :, None] * directions[:, None] - np.eye(3) / 3
    constants = shell[:, None] == np.unique(shell)
    design = np.hstack([squares.reshape(-1, 9) * (shell >= 0)[:, None], constants])
    return (signals @ np.linalg.pinv(design, 1e-8)[:9].T.astype(signals.dtype)).reshape(-1, 3, 3)


def to_dipy_basis(
    odf: Float[np.ndarray, "*voxel harmonic"], axes: Float[np.ndarray, "3 3"]
) -> Float[np.ndarray, "*voxel harmonic"]:
    """World-axis ODFs in DIPY's legacy descoteaux07 basis, in the frame of `axes` (columns)."""
    lmax = lmax_of(odf.shape[-1])
    order, (points, weights) = orders(lmax), quadrature(2 * lmax)
    opposite_m = order * (order + 1) - np.arange(len(order))
    in_world = points @ axes.T
    ours = spherical_harmonics(in_world / np.linalg.norm(in_world, axis=1, keepdims=True), lmax)
    theirs = spherical_harmonics(points, lmax)[:, opposite_m]
    return odf @ (ours.T @ (weights[:, None] * theirs)).astype(odf.dtype)
