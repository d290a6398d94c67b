"""The responses of one fibre and of isotropic tissues, from voxels that hold them.

A fibre's is a non-negative mixture of tensors that are symmetric about it and fastest along it. So
it is positive, falls towards the fibre and with b, and a shell of few directions follows the rest.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Float, Int

from jmr.errors import InputError
from jmr.odf.models.tensor import fit_tensors
from jmr.odf.scan import Scan
from jmr.odf.sphere.harmonics import order_two_tensors, zonal_harmonics
from jmr.scan.checks import Check
from jmr.scan.foreground import otsu_threshold

LMAX = 8
_DECAYS = np.r_[0, np.geomspace(0.1, 40, 19)]
"""Diffusivities times the highest b-value, so that they suit living and fixed tissue alike."""
_BINS = 16
_MOST_MISFIT = 0.4
_ROOT_SPHERE = np.sqrt(4 * np.pi)

Voxels = Int[np.ndarray, " _"]


@dataclass(frozen=True)
class FittedResponse:
    """A row for each weighted shell."""

    rows: Float[np.ndarray, "shell order"]
    """Zonal coefficients up to order 8."""
    misfit: float
    """What they miss of the measured means beyond the noise, over their own change with angle."""


def fit_response(scan: Scan, voxels: Voxels, axes: Float[np.ndarray, "chosen 3"]) -> FittedResponse:
    own, shells = scan.weighted, len(scan.shell_b_values)
    cosines = np.abs(axes @ scan.directions[own].T)
    bins = (scan.shell[own] * _BINS + np.minimum(cosines * _BINS, _BINS - 1).astype(int)).ravel()
    signals = scan.signals[voxels][:, own].ravel()
    counts = np.bincount(bins, minlength=shells * _BINS).reshape(shells, _BINS)

    def binned(values: np.ndarray) -> np.ndarray:
        return np.bincount(bins, values, counts.size).reshape(counts.shape) / np.maximum(counts, 1)

    means, weights = binned(signals), np.sqrt(counts)
    kernels = _kernels(scan.shell_b_values, binned(cosines.ravel() ** 2))
    design = (weights[..., None] * kernels).reshape(counts.size, -1)
    shares, _ = scipy.optimize.nnls(
        design, (weights * means).ravel(), maxiter=100 * design.shape[1]
    )
    # Shells may differ in echo time or gain, so each keeps its measured level.
    fitted = kernels @ shares
    levels = (counts * means).sum(axis=1) / np.maximum((counts * fitted).sum(axis=1), 1e-30)
    fitted *= levels[:, None]

    noise = np.square(signals - means.ravel()[bins]).mean() * np.count_nonzero(counts)
    missed = max((counts * np.square(means - fitted)).sum() - noise, 0)
    varying = fitted - np.average(fitted, axis=1, weights=counts)[:, None]
    nodes, areas = np.polynomial.legendre.leggauss(48)
    profiles = levels[:, None] * (_kernels(scan.shell_b_values, nodes[None] ** 2) @ shares)
    return FittedResponse(
        rows=2 * np.pi * (areas * profiles) @ zonal_harmonics(nodes, LMAX),
        misfit=float(np.sqrt(missed / ((counts * varying**2).sum() + 1e-30))),
    )


def _kernels(
    b_values: Float[np.ndarray, " shell"], squared_cosines: Float[np.ndarray, "#shell angle"]
) -> Float[np.ndarray, "shell angle tensor"]:
    across, excess = (grid.ravel() for grid in np.meshgrid(_DECAYS, _DECAYS))
    # Counting the decay across the fibre from the lowest shell keeps the columns of like size.
    weighting = (b_values / b_values.max())[:, None, None]
    return np.exp(
        -(weighting - weighting.min()) * across - weighting * squared_cosines[..., None] * excess
    )


def shape_check(rows: Float[np.ndarray, "shell order"], misfit: float | None) -> Check:
    """Of an estimated response by its `misfit`, and of any by where its signal is least."""
    least_along = rows.shape[1] > 1 and rows[:, 1].sum() < 0
    finding = f"The response's signal is {'least' if least_along else 'not least'} along the fibre"
    if misfit is not None:
        finding += f", and it misses its voxels' mean by {misfit:.0%} of its change with the angle"
    return Check.of(
        "response_shape",
        least_along and (misfit or 0) <= _MOST_MISFIT,
        misfit,
        f"{finding}.",
        "No fibre gives such a signal. Check the response, the gradient table and the mask.",
    )


def gaussian_response(scan: Scan, voxels: Voxels, lmax: int) -> Float[np.ndarray, "shell order"]:
    """S₀·exp(−b(λ⊥ + (λ∥ − λ⊥)(q·u)²)), with the voxels' mean eigenvalues on each shell."""
    density = scan.unweighted_mean("A Gaussian response")[voxels]
    attenuation = scan.signals[voxels] / np.where(density > 0, density, np.inf)[:, None]
    cosines, weights = np.polynomial.legendre.leggauss(48)
    rows = []
    for index, b_value in enumerate(scan.shell_b_values):
        # Fewer directions than this give no tensor, so all shells then share one.
        own = scan.shell == index if np.sum(scan.shell == index) >= 6 else scan.weighted
        tensors = fit_tensors(attenuation[:, own], scan.b_values[own], scan.directions[own])
        axial, *across = tensors.eigenvalues_mm2_s.mean(axis=0)
        kernel = np.exp(-b_value * (np.mean(across) + (axial - np.mean(across)) * cosines**2))
        rows.append(2 * np.pi * (weights * kernel) @ zonal_harmonics(cosines, lmax))
    return density.mean() * np.array(rows)


def isotropic_response(scan: Scan, voxels: Voxels) -> Float[np.ndarray, " shell"]:
    """The coefficient of order 0 at b = 0 and on each weighted shell."""
    return _ROOT_SPHERE * _shell_means(scan)[voxels].mean(axis=0)


def grey_matter_and_csf_voxels(scan: Scan) -> tuple[Voxels, Voxels]:
    """The more isotropic half of the mask, split by how fast its signal decays.

    Grey matter is the most typical tenth of the slow class, CSF the brightest tenth of the fast.
    """
    means = _shell_means(scan)
    tensors = order_two_tensors(scan.signals, scan.directions, scan.shell)
    usable = np.flatnonzero((means > 0).all(axis=1))
    anisotropy = np.linalg.norm(tensors[usable], axis=(1, 2)) / means[usable, 0]
    isotropic = usable[np.argsort(anisotropy)[: len(usable) // 2]]
    decay = np.log(means[isotropic, :1] / means[isotropic, 1:]).mean(axis=1)
    fast = decay > (otsu_threshold(decay) if len(decay) > 1 else 0)
    if fast.all() or not fast.any():
        raise InputError(
            "The mask does not hold both grey matter and CSF. Give a larger one, or the responses."
        )
    typical = np.argsort(np.abs(decay[~fast] - np.median(decay[~fast])))
    bright = np.argsort(-means[isotropic[fast], 0] * decay[fast])
    return (
        isotropic[~fast][typical[: len(typical) // 10 + 1]],
        isotropic[fast][bright[: len(bright) // 10 + 1]],
    )


def _shell_means(scan: Scan) -> Float[np.ndarray, "voxel shell"]:
    members = scan.shell[:, None] == np.arange(-1, len(scan.shell_b_values))
    return scan.signals @ (members / members.sum(axis=0)).astype(np.float32)
