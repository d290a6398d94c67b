"""Even real spherical harmonics, in MRtrix's order and signs."""

import math

import numpy as np
from jaxtyping import Float, Int
from scipy import special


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
    directions: Float[np.ndarray, "*direction 3"], lmax: int
) -> Float[np.ndarray, "*direction harmonic"]:
    """The orthonormal basis at unit directions: √2·Im Y for m < 0, Y, and √2·Re Y for m > 0."""
    order = orders(lmax)
    m = np.arange(len(order)) - order * (order + 1) // 2
    x, y, z = np.moveaxis(directions.astype(np.float64), -1, 0)[..., None]
    values = special.sph_harm_y(order, np.abs(m), np.arccos(np.clip(z, -1, 1)), np.arctan2(y, x))
    return np.where(m == 0, 1, np.sqrt(2)) * np.where(m < 0, values.imag, values.real)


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
