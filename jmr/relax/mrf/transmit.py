"""A smooth transmit field B1, from the fingerprints themselves."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.interpolate import CubicSpline
from scipy.sparse import csr_array

from jmr.numerics import nnls
from jmr.numerics.operators.smoothing import smooth_weighted
from jmr.numerics.solvers.least_squares import unit_norm
from jmr.relax.mrf.dictionary import Dictionary
from jmr.scan.voxels import unmask

_MOST_ATOMS = 800  # sums of these come as near to any signal as sums of all atoms do
_TRIALS = 201
_OUTLIER = 3.0  # times the median deviation from the smooth field: such a cell counts half


def estimate_b1(
    signals: Float[np.ndarray, "voxel feature"],
    dictionary: Dictionary,
    mask: Bool[np.ndarray, "x y z"],
    width_voxels: Float[np.ndarray, " 3"],
) -> tuple[Float[np.ndarray, " voxel"], Float[np.ndarray, " voxel"]]:
    """The smooth B1, and the B1 under which each small cell's mean is nearest to a sum of atoms.

    One atom would not do: a mixture of tissues passes for a single tissue under another B1.
    """
    places = np.argwhere(mask) // np.maximum(width_voxels / 2, 1).astype(int)
    _, cell = np.unique(np.ravel_multi_index(tuple(places.T), mask.shape), return_inverse=True)
    members = csr_array((np.ones(len(cell)), (cell, np.arange(len(cell)))))
    means, _ = unit_norm(members @ signals)

    order, stride = np.argsort(dictionary.b1), len(dictionary.t1_ms) // _MOST_ATOMS + 1
    levels, atoms = dictionary.b1[order], dictionary.atoms[order, ::stride].astype(float)
    misfits = [nnls(own.T, means).residual_norm ** 2 for own in atoms]
    trials = np.linspace(levels[0], levels[-1], _TRIALS)
    local = trials[CubicSpline(levels, misfits)(trials).argmin(axis=0)][cell]

    def smoothed(weights: np.ndarray) -> np.ndarray:
        field = smooth_weighted(unmask(local, mask), unmask(weights, mask), width_voxels)
        return field[mask].astype(float).clip(levels[0], levels[-1])

    deviations = np.abs(local - smoothed(np.ones(len(local))))
    trust = 1 / (1 + np.square(deviations / (_OUTLIER * np.median(deviations) + 1e-6)))
    return smoothed(trust), local
