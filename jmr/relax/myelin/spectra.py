"""What every myelin method takes, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from jmr.numerics.solvers.least_squares import group_blocks
from jmr.scan.checks import CheckedFit

Voxels = Int[np.ndarray, " chosen"]


@dataclass(frozen=True, kw_only=True)
class Decays:
    """The echo trains of a mask's voxels, and the model's trains at each voxel's level of B1."""

    signals: Float[np.ndarray, "voxel echo"]
    mask: Bool[np.ndarray, "x y z"]
    voxel_size_mm: Float[np.ndarray, "3"]
    level: Int[np.ndarray, " voxel"]
    dictionary: Callable[[np.ndarray], Float[np.ndarray, "level atom echo"]]
    """From values of T2, in ms, to their trains."""


@dataclass(frozen=True, kw_only=True)
class Spectra(CheckedFit):
    """Each voxel's magnetisation on the grid of T2, and the echo train that it implies."""

    weights: csr_array
    amounts: csr_array | Float[np.ndarray, "voxel _"]
    trains: Float[np.ndarray, "level _ echo"]
    """A voxel's fitted train is its `amounts` of these, at its level of B1."""
    fraction_deviation: Float[np.ndarray, " voxel"] | None = None
    outside_the_prior: Bool[np.ndarray, " voxel"] | None = None
    sparsity: float | None = None

    def fitted(self, voxels: Voxels, level: np.ndarray) -> Float[np.ndarray, "chosen echo"]:
        fitted = np.empty((len(voxels), self.trains.shape[2]), self.trains.dtype)
        for members in group_blocks(level[voxels], len(voxels)):
            fitted[members] = self.amounts[voxels[members]] @ self.trains[level[voxels[members[0]]]]
        return fitted


def fraction(weights: csr_array, window: Bool[np.ndarray, " atom"]) -> Float[np.ndarray, " voxel"]:
    """The share of each voxel's magnetisation that its atoms in the window hold."""
    total = weights @ np.ones(len(window))
    return np.clip((weights @ window.astype(float)) / np.where(total > 0, total, np.inf), 0, 1)
