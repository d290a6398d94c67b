"""Tuch's Q-ball and the solid-angle Q-ball, which need one shell and no response."""

import numpy as np
from jaxtyping import Float
from scipy import special

from jmr.odf.sphere.harmonics import orders, spherical_harmonics

UNIT_MASS = float(1 / np.sqrt(4 * np.pi))
"""The first coefficient of a probability density."""

_LEAST_ATTENUATION = 1e-3
_ANGULAR_WEIGHTS = np.geomspace(1e-5, 1, 26)


def funk_radon_gains(lmax: int) -> Float[np.ndarray, " harmonic"]:
    return 2 * np.pi * special.eval_legendre(orders(lmax), 0.0)


def solid_angle_gains(lmax: int) -> Float[np.ndarray, " harmonic"]:
    """From the harmonics of the `double_logarithm` to those of the ODF, less its mean."""
    order = orders(lmax)
    return -order * (order + 1) * funk_radon_gains(lmax) / (16 * np.pi**2)


def double_logarithm(attenuation: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """log(−log(S/S₀)), with the ratio held inside the interval where that is defined."""
    return np.log(-np.log(np.clip(attenuation, _LEAST_ATTENUATION, 1 - _LEAST_ATTENUATION)))


def explicit_qball(
    attenuation: Float[np.ndarray, "voxel volume"],
    directions: Float[np.ndarray, "volume 3"],
    lmax: int,
    angular_weight: float | None,
    *,
    solid_angle: bool,
) -> tuple[Float[np.ndarray, "voxel harmonic"], float]:
    """ODFs that integrate to one, and the γ with which ‖Yc − y‖² + γ‖Grad c‖² was minimised.

    If not given, it is that which best predicts each direction from all the others.
    """
    data = double_logarithm(attenuation) if solid_angle else attenuation
    basis, order = spherical_harmonics(directions, lmax), orders(lmax)
    scatter = data.T.astype(np.float64) @ data

    def expansion(weight: float) -> np.ndarray:
        normal = basis.T @ basis + weight * np.diag(order * (order + 1))
        return np.linalg.pinv(normal, 1e-10, hermitian=True) @ basis.T

    def left_out_error(weight: float) -> float:
        remainder = np.eye(len(basis)) - basis @ expansion(weight)
        remainder /= np.diag(remainder)[:, None]
        return float(np.sum(remainder @ scatter * remainder))

    if angular_weight is None:
        angular_weight = float(min(_ANGULAR_WEIGHTS.tolist(), key=left_out_error))
    gains = solid_angle_gains(lmax) if solid_angle else funk_radon_gains(lmax)
    odf = data @ (expansion(angular_weight).T * gains).astype(np.float32)
    if not solid_angle:
        odf *= UNIT_MASS / np.where(odf[:, :1] > 0, odf[:, :1], np.inf)
    odf[:, 0] = UNIT_MASS
    return odf, angular_weight
