"""The responses of one fibre and of isotropic tissues, from the voxels that look most like them.

Voxels are ranked within the mask, never held to a fixed anisotropy.
"""

import numpy as np
from jaxtyping import Float, Int

from jmr.errors import InputError
from jmr.odf.deconvolution.objective import Deconvolution, Weights, deconvolve
from jmr.odf.models.convolution import convolution_matrix, order_two_weight
from jmr.odf.models.tensor import fit_tensors
from jmr.odf.scan import Scan
from jmr.odf.solvers.cone_quadratic import Stopping
from jmr.odf.sphere.bases import harmonic_basis
from jmr.odf.sphere.harmonics import order_two_tensors, zonal_harmonics
from jmr.odf.sphere.peaks import find_peaks
from jmr.scan.foreground import otsu_threshold

_CANDIDATES = 2048
_CHOSEN = 300
_FEWEST = 10
_WEAKEST = 0.7
_ROUNDS = 2
_LMAX = 8
_ROOT_SPHERE = np.sqrt(4 * np.pi)

Voxels = Int[np.ndarray, " _"]


def single_fibre_voxels(scan: Scan) -> tuple[Voxels, Float[np.ndarray, "chosen 3"]]:
    """Voxels and their fibres' axes.

    They are ranked first by their signal of order 2, then by how far their ODF's first peak stands
    above its second.
    """
    tensors = order_two_tensors(scan.signals, scan.directions, scan.shell)
    candidates = np.argsort(-np.square(tensors).sum(axis=(1, 2)))[:_CANDIDATES]
    count = int(np.clip(len(candidates) // 7, min(len(candidates), _FEWEST), _CHOSEN))
    chosen = candidates[:count]
    axes = np.linalg.eigh(tensors[chosen])[1][..., 0]  # a fibre lies where the signal is least
    for _ in range(_ROUNDS):
        response = harmonic_response(scan, chosen, axes)[scan.shell[scan.weighted]]
        matrix = convolution_matrix(scan.directions[scan.weighted], response, _LMAX)
        task = Deconvolution(
            data=scan.signals[candidates][:, scan.weighted],
            matrix=matrix,
            unit=order_two_weight(matrix),
            amplitude=1.0,
            basis=harmonic_basis(_LMAX),
            mask=np.ones((len(candidates), 1, 1), bool),
            affine=np.eye(4),
        )
        peaks = find_peaks(deconvolve(task, Weights(l2=1e-2), Stopping(tolerance=2e-3)).value)
        first, second, _ = np.maximum(np.linalg.norm(peaks, axis=-1).T, 1e-30)
        best = np.argsort(-np.sqrt(first) * (1 - second / first) ** 2)[:count]
        # A small mask may hold fewer good voxels than that.
        best = best[first[best] >= _WEAKEST * np.sort(first[best])[-_FEWEST:][0]]
        chosen, axes = candidates[best], peaks[best, 0] / first[best, None]
    return chosen, axes


def harmonic_response(
    scan: Scan, voxels: Voxels, axes: Float[np.ndarray, "chosen 3"]
) -> Float[np.ndarray, "shell order"]:
    """Zonal coefficients up to order 8, by least squares; a row per weighted shell."""
    basis, signals = zonal_harmonics(axes @ scan.directions.T, _LMAX), scan.signals[voxels]
    rows = [
        np.linalg.lstsq(basis[:, own].reshape(-1, basis.shape[-1]), signals[:, own].ravel())[0]
        for own in (scan.shell == index for index in range(len(scan.shell_b_values)))
    ]
    return np.array(rows)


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
