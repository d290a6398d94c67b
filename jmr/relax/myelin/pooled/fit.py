"""The pooled fit: denoise, decompose, and estimate the uncertainty."""

import numpy as np
from jaxtyping import Bool, Float

from jmr.errors import InputError
from jmr.numerics import Progress
from jmr.numerics.operators.smoothing import smooth_weighted
from jmr.relax.decomposition.methods import decompose
from jmr.relax.decomposition.problem import Decomposition
from jmr.relax.myelin.frame import CommonFrame
from jmr.relax.myelin.pooled.pooling import pool
from jmr.relax.myelin.pooled.uncertainty import fraction_deviation
from jmr.relax.myelin.spectra import Decays, fraction
from jmr.scan.voxels import unmask
from jmr.settings.relax import MyelinSettings

_NOISE_SMOOTHING_VOXELS = np.full(3, 3.0)


def fit_pooled(
    decays: Decays,
    dictionary: Float[np.ndarray, "level atom echo"],
    myelin: Bool[np.ndarray, " atom"],
    settings: MyelinSettings,
    seed: int,
    progress: Progress,
) -> tuple[Decomposition, Float[np.ndarray, " voxel"]]:
    """The fit, and the deviation of its myelin fraction."""
    frame, mask = CommonFrame.of(dictionary, decays.level), decays.mask
    features, variance = frame.split(decays.signals)
    log_variance = unmask(np.log(variance + 1e-16), mask)
    log_variance = smooth_weighted(log_variance, mask.astype(np.float32), _NOISE_SMOOTHING_VOXELS)
    noise, magnitudes = np.exp(log_variance[mask] / 2), bool(decays.signals.min() >= 0)
    pooled = pool(frame, features, noise, magnitudes, seed, progress)
    fit = decompose(
        pooled.denoised,
        frame.atoms,
        settings,
        noise=pooled.noise,
        denoised=True,
        seed=seed,
        progress=progress,
    )
    progress("Estimating the uncertainty", 0, 1)
    estimate = fraction(fit.sparse_weights, myelin)
    if not len(basis := fit.used_atoms):
        raise InputError("No decay fits the series. Check that it is a multi-echo magnitude scan.")
    return fit, fraction_deviation(pooled, frame.atoms, basis, myelin, estimate, seed)
