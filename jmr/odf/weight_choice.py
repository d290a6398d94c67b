"""The spatial weight that best predicts directions left out of a trial fit."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jmr.numerics import Progress
from jmr.odf.deconvolution import Weights, deconvolve, padded_rows
from jmr.odf.harmonics import lmax_of
from jmr.odf.horizontal import HorizontalPenalty

_PATCH_VOXELS = 4096
_CANDIDATES = 0.03 * 3.0 ** np.arange(8)


def choose_horizontal_weight(
    signals: Float[np.ndarray, "voxel volume"],
    matrix: Float[np.ndarray, "volume harmonic"],
    mask: Bool[np.ndarray, "x y z"],
    affine: np.ndarray,
    weights_for: Callable[[float], Weights],
    progress: Progress,
) -> float:
    """Try rising weights on the middle of the mask, with every fifth direction held out."""
    position_mm = np.argwhere(mask) @ affine[:3, :3].T
    distance_mm = np.linalg.norm(position_mm - position_mm.mean(axis=0), axis=1).round(2)
    central = distance_mm <= np.sort(distance_mm)[:_PATCH_VOXELS][-1]
    patch = mask.copy()
    patch[mask] = central
    signals = signals[central]
    penalty = HorizontalPenalty.on(
        patch, affine, lmax_of(matrix.shape[1]), padded_rows(len(signals))
    )
    held_out = np.arange(len(matrix)) % 5 == 2

    errors, odf = [], None
    for done, weight in enumerate(_CANDIDATES.tolist()):
        progress("Choosing the weights", done, len(_CANDIDATES))
        odf = deconvolve(
            signals[:, ~held_out],
            matrix[~held_out],
            weights_for(weight),
            penalty,
            start=odf,
            tolerance=3e-4,
        ).value
        errors.append(np.square(odf @ matrix[held_out].T - signals[:, held_out]).mean())
        if errors[-1] > min(errors):
            break
    return float(_CANDIDATES[np.argmin(errors)])
