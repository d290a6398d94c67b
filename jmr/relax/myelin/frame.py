"""Echo trains as a few features that do not depend on B1, and so can be compared."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jmr.numerics.compute import block_sizes
from jmr.numerics.compute.batching import map_threads, pad_to
from jmr.numerics.compute.precision import product
from jmr.numerics.solvers.least_squares import group_blocks

_DECAY_FEATURES = 10  # decays have no visible detail beyond this many singular vectors
_RIDGE = 1e-4


@dataclass(frozen=True)
class CommonFrame:
    """Linear maps between each B1's echo trains and features that do not depend on B1."""

    atoms: Float[np.ndarray, "atom feature"]
    encode: Float[np.ndarray, "group feature echo"]
    decode: Float[np.ndarray, "group echo feature"]
    group: Int[np.ndarray, " voxel"]

    @staticmethod
    def of(
        dictionary: Float[np.ndarray, "group atom echo"],
        group: Int[np.ndarray, " voxel"],
        count: int | None = None,
    ) -> "CommonFrame":
        """The features are the principal components of the dictionary at the median B1.

        By default there are as many as a decay can show in.
        """
        matrices = dictionary.mT
        typical = int(np.median(group))
        left, values, right = np.linalg.svd(matrices, full_matrices=False)
        damped = values / (values**2 + (_RIDGE * values[:, :1]) ** 2)
        inverses = right.mT @ (damped[..., None] * left.mT)
        basis = left[typical][:, : count or decay_features(matrices.shape[1])]
        basis = basis * np.sign(basis.sum(axis=0))
        to_typical = np.eye(len(basis)) + (matrices[typical] - matrices) @ inverses
        from_typical = np.eye(len(basis)) + (matrices - matrices[typical]) @ inverses[typical]
        return CommonFrame(
            dictionary[typical] @ basis, basis.T @ to_typical, from_typical @ basis, group
        )

    @property
    def basis(self) -> Float[np.ndarray, "echo feature"]:
        """The features as orthonormal echo trains, at the median B1."""
        return self.decode[int(np.median(self.group))]

    def split(
        self, signals: Float[np.ndarray, "voxel echo"]
    ) -> tuple[Float[np.ndarray, "voxel _"], Float[np.ndarray, " voxel"]]:
        """Each voxel's features, and its mean square in the directions that no decay reaches."""
        reached = decay_features(signals.shape[1])
        beyond = np.linalg.svd(self.decode[..., :reached])[0][..., reached:].astype(np.float32)
        encode = self.encode.mT.astype(np.float32)
        features = np.empty((len(signals), self.atoms.shape[1]), np.float32)
        variance = np.empty(len(signals), np.float32)
        rows = block_sizes.VECTORS.rows(int(np.bincount(self.group).max()))

        def project(members: np.ndarray) -> None:
            own = self.group[members[0]]
            parts = _project(pad_to(signals[members], rows), encode[own], beyond[own])
            features[members], variance[members] = (np.asarray(a)[: len(members)] for a in parts)

        list(map_threads(project, group_blocks(self.group, rows)))
        return features, variance


def decay_features(echoes: int) -> int:
    """How many features decays show in. A third of the echoes is left for measuring the noise."""
    return min(_DECAY_FEATURES, 2 * echoes // 3)


@jax.jit
def _project(signals: Array, encode: Array, beyond: Array) -> tuple[Array, Array]:
    return product(signals, encode), (product(signals, beyond) ** 2).mean(axis=1)
