"""The relaxometry algorithms as loops over `scipy.optimize.nnls`, the way they are usually run."""

import numpy as np
from scipy.optimize import brentq, nnls


def nnls_loop(matrix: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """The residual norms."""
    return np.array([nnls(matrix, signal)[1] for signal in signals])


def regnnls_loop(matrix: np.ndarray, signals: np.ndarray, chi2_factor: float) -> np.ndarray:
    """The spectra, with μ found by Brent's method to 1 %."""
    identity, zeros = np.eye(matrix.shape[1]), np.zeros(matrix.shape[1])

    def spectrum(log_mu: float, signal: np.ndarray) -> np.ndarray:
        return nnls(np.vstack([matrix, np.exp(log_mu) * identity]), np.append(signal, zeros))[0]

    def excess(log_mu: float, signal: np.ndarray, wanted: float) -> float:
        return np.log(np.square(matrix @ spectrum(log_mu, signal) - signal).sum() / wanted)

    spectra = []
    for signal in signals:
        wanted = chi2_factor * nnls(matrix, signal)[1] ** 2
        spectra.append(spectrum(brentq(excess, -9, 1, (signal, wanted), xtol=0.01), signal))  # pyright: ignore[reportArgumentType]
    return np.array(spectra)


def spijn_loop(
    dictionary: np.ndarray, signals: np.ndarray, group: np.ndarray, sparsity: float
) -> np.ndarray:
    """The weights of unit-norm atoms. Unused atoms are pruned before every pass but the first."""
    matrices = (dictionary / np.linalg.norm(dictionary, axis=-1, keepdims=True)).mT
    signals = signals / np.linalg.norm(signals, axis=1, keepdims=True)
    weights = np.array([nnls(matrices[g], y)[0] for g, y in zip(group, signals, strict=True)])
    signals = np.pad(signals, ((0, 0), (0, 1)))
    for done in range(20):
        weights = weights[:, kept := weights.any(axis=0) | (done == 0)]
        matrices, root = matrices[..., kept], np.sqrt(np.linalg.norm(weights, axis=0) + 1e-4)
        row = np.full((len(matrices), 1, len(root)), sparsity * np.log10(len(signals)))
        tall = np.concatenate([matrices * root, row], axis=1)
        old = weights
        weights = root * np.array(
            [nnls(tall[g], y)[0] for g, y in zip(group, signals, strict=True)]
        )
        if np.linalg.norm(weights - old) < 1e-4 * np.linalg.norm(old):
            break
    return weights
