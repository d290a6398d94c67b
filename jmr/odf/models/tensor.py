"""The diffusion tensor, and the measures drawn from it."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jmr.numerics.compute import block_sizes
from jmr.numerics.compute.batching import map_threads
from jmr.odf.sphere.directions import quadrature
from jmr.odf.sphere.harmonics import spherical_harmonics

_ROWS, _COLUMNS = (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)
_FLATTEST = 0.05  # least eigenvalue over the greatest; a flatter ODF is beyond any order


@dataclass(frozen=True)
class Tensors:
    """Falling eigenvalues, and their eigenvectors as columns."""

    eigenvalues_mm2_s: Float[np.ndarray, "voxel 3"]
    eigenvectors: Float[np.ndarray, "voxel 3 3"]

    @property
    def adc_mm2_s(self) -> Float[np.ndarray, " voxel"]:
        return self.eigenvalues_mm2_s.mean(axis=1)

    @property
    def fa(self) -> Float[np.ndarray, " voxel"]:
        squares = np.square(self.eigenvalues_mm2_s).mean(axis=1)
        return np.sqrt(1.5 * self.eigenvalues_mm2_s.var(axis=1) / np.maximum(squares, 1e-30))

    @property
    def components_mm2_s(self) -> Float[np.ndarray, "voxel 6"]:
        """xx, yy, zz, xy, xz, yz: MRtrix's order."""
        scaled = self.eigenvectors * self.eigenvalues_mm2_s[:, None]
        return (scaled @ self.eigenvectors.mT)[:, _ROWS, _COLUMNS]


def fit_tensors(
    attenuation: Float[np.ndarray, "voxel volume"],
    b_values: Float[np.ndarray, " volume"],
    directions: Float[np.ndarray, "volume 3"],
) -> Tensors:
    """Minimise ‖b·qᵀDq + log(S/S₀)‖² over the positive signals; raise eigenvalues to zero."""
    design = b_values[:, None] * directions[:, _ROWS] * directions[:, _COLUMNS] * [1, 1, 1, 2, 2, 2]
    defined = attenuation > 0
    normal = (defined @ (design[:, :, None] * design[:, None]).reshape(-1, 36)).reshape(-1, 6, 6)
    normal += 1e-9 * np.square(design).sum() * np.eye(6)
    target = -np.log(np.where(defined, attenuation, 1)) @ design
    components = np.linalg.solve(normal, target[..., None])[..., 0]
    values, vectors = np.linalg.eigh(components[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]])
    return Tensors(np.maximum(values[:, ::-1], 0), vectors[..., ::-1])


def tensor_odf(tensors: Tensors, lmax: int) -> Float[np.ndarray, "voxel harmonic"]:
    """The solid-angle ODF of Gaussian diffusion: (uᵀD⁻¹u)^(−3/2), normalised."""
    points, weights = quadrature(3 * lmax + 4)
    projection = weights[:, None] * spherical_harmonics(points, lmax)
    values = tensors.eigenvalues_mm2_s + 1e-12
    shape = np.maximum(values / values[:, :1], _FLATTEST)
    inverses = (tensors.eigenvectors / shape[:, None]) @ tensors.eigenvectors.mT
    squares = (points[:, :, None] * points[:, None]).reshape(-1, 9).T

    def project(first: int) -> np.ndarray:
        form = inverses[first : first + block_sizes.HOST_VECTORS].reshape(-1, 9) @ squares
        return (1 / (form * np.sqrt(form))) @ projection

    firsts = range(0, len(values), block_sizes.HOST_VECTORS)
    odf = np.concatenate(list(map_threads(project, firsts)))
    return odf / (np.sqrt(4 * np.pi) * odf[:, :1])
