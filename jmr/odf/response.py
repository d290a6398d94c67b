"""One fibre's response, from the voxels in the mask that look most like a single fibre."""

import numpy as np
from jaxtyping import Float, Int

from jmr.odf.convolution import convolution_matrix
from jmr.odf.deconvolution import Weights, deconvolve
from jmr.odf.harmonics import spherical_harmonics, zonal_harmonics
from jmr.odf.peaks import find_peaks

_CANDIDATES = 2048
_CHOSEN = 300
_ROUNDS = 2
_LMAX = 8


def estimate_response(
    signals: Float[np.ndarray, "voxel volume"],
    directions: Float[np.ndarray, "volume 3"],
    shell: Int[np.ndarray, " volume"],
) -> Float[np.ndarray, "shell order"]:
    """Zonal coefficients up to order 8, a row per shell.

    Voxels are ranked, never held to a fixed anisotropy: first by their signal of order 2, then by
    how far their ODF's first peak stands above its second.
    """
    fullest = shell == np.bincount(shell).argmax()
    quadratic = signals[:, fullest] @ np.linalg.pinv(spherical_harmonics(directions[fullest], 2)).T
    ranked = np.argsort(-np.linalg.norm(quadratic[:, 1:], axis=1))[:_CANDIDATES]
    signals, quadratic = signals[ranked], quadratic[ranked]
    count = int(np.clip(len(signals) // 7, min(len(signals), 10), _CHOSEN))

    # A fibre lies where the signal is least.
    quadratic[:, 0] = 0
    axes = find_peaks(-quadratic, 1)[:count, 0]
    response = _fit_zonal(signals[:count], axes, directions, shell)
    for _ in range(_ROUNDS):
        matrix = convolution_matrix(directions, response[shell], _LMAX)
        peaks = find_peaks(deconvolve(signals, matrix, Weights(1e-2), tolerance=1e-3).value)
        first, second, _ = np.linalg.norm(peaks, axis=-1).T
        chosen = np.argsort(-np.sqrt(first) * (1 - second / np.maximum(first, 1e-30)) ** 2)[:count]
        response = _fit_zonal(signals[chosen], peaks[chosen, 0], directions, shell)
    return response


def _fit_zonal(
    signals: np.ndarray, axes: np.ndarray, directions: np.ndarray, shell: np.ndarray
) -> np.ndarray:
    axes = axes / np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), 1e-30)
    basis = zonal_harmonics(axes @ directions.T, _LMAX)
    rows = [
        np.linalg.lstsq(basis[:, own].reshape(-1, basis.shape[-1]), signals[:, own].ravel())[0]
        for own in (shell == index for index in range(shell.max() + 1))
    ]
    return np.array(rows)
