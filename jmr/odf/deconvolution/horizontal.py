"""The spatial penalties: an ODF should change little along its own directions.

Both are built on β(u·∇ψ)² + τ|∇ψ|², taken as the mean over all eight choices of one-sided
differences: central ones alone cannot see a checkerboard. Differences that would leave the mask
are zero, and lengths are in mean voxel sizes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmr.numerics.compute.precision import product, single
from jmr.numerics.compute.row_blocks import WHOLE, RowBlock
from jmr.odf.deconvolution.differences import Neighbours
from jmr.odf.solvers.cone_quadratic import Coupling
from jmr.odf.sphere.bases import Basis

_LARGEST_GAIN = 4.5  # of (1 − cos k)² + 3·sin² k
_PAIRS = ((0, 1), (0, 2), (1, 2))

Odfs = Float[Array, "voxel function"]


def index_gradient(mask: Bool[np.ndarray, "x y z"], affine: np.ndarray) -> Float[np.ndarray, "3 3"]:
    """How each voxel index changes along each world axis; zero across a single slice."""
    steps = affine[:3, :3] / np.cbrt(abs(np.linalg.det(affine[:3, :3])))
    return np.linalg.inv(steps) * (np.array(mask.shape) > 1)[:, None]


def spatial_moments(
    basis: Basis, gradient: Float[np.ndarray, "3 3"], horizontal: float, isotropic: float
) -> Float[np.ndarray, "3 3 function function"]:
    """The penalty's matrix for each pair of voxel axes."""
    moments = horizontal * basis.moments
    moments = moments + isotropic * np.multiply.outer(np.eye(3), np.trace(basis.moments))
    return np.einsum("ik,jl,klab->ijab", gradient, gradient, moments, optimize=True)


class QuadraticPenalty(Coupling):
    """∫ w·(β(u·∇ψ)² + τ|∇ψ|²). Calling it gives half its gradient, which is linear in ψ."""

    neighbours: Neighbours
    weights: Float[Array, "voxel 1"]
    moments: Float[Array, "6 function function"]

    @staticmethod
    def of(
        neighbours: Neighbours,
        weights: Float[np.ndarray, " voxel"],
        moments: Float[np.ndarray, "3 3 function function"],
    ) -> "tuple[QuadraticPenalty, np.ndarray]":
        """The penalty, and a matrix that, applied in each voxel, is at least as large."""
        distinct = np.array([moments[pair] for pair in ((0, 0), (1, 1), (2, 2), *_PAIRS)])
        penalty = QuadraticPenalty(neighbours, single(weights[:, None]), single(distinct))
        return penalty, _LARGEST_GAIN * weights.max() * np.trace(moments)

    def __call__(self, odf: Odfs) -> Odfs:
        return self.in_blocks(odf)(WHOLE)

    def in_blocks(self, odf: Odfs) -> Callable[[RowBlock], Array]:
        near = self.neighbours
        # Fused, each central difference would be gathered anew by all four of its readers.
        central = jax.lax.optimization_barrier(
            [self.weights * near.central(odf, axis) for axis in range(3)]
        )

        def within(block: RowBlock) -> Array:
            parts = [near.weighted_laplacian(odf, self.weights, axis, block) for axis in range(3)]
            parts += [
                near.central_transpose(central[i], j, block)
                + near.central_transpose(central[j], i, block)
                for i, j in _PAIRS
            ]
            return jnp.asarray(sum(map(product, parts, self.moments)))

        return within


class EdgePreservingPenalty(Coupling):
    """∫ w·Φ(β(u·∇ψ)² + τ|∇ψ|²), with Φ(q) = 2δ²(√(1 + q/δ²) − 1).

    It grows only linearly with a jump, so a bundle may end. The integral is a sum over the basis's
    directions. Calling it gives half its gradient.
    """

    neighbours: Neighbours
    weights: Float[Array, "voxel 1"]
    samples: Float[Array, "function direction"]
    forms: Float[Array, "3 3 1 direction"]
    squared_scales: Float[Array, "1 direction"]

    @staticmethod
    def of(
        neighbours: Neighbours,
        weights: Float[np.ndarray, " voxel"],
        basis: Basis,
        gradient: Float[np.ndarray, "3 3"],
        horizontal: float,
        isotropic: float,
        edge_amplitude: float,
    ) -> "tuple[EdgePreservingPenalty, np.ndarray]":
        """A change of `edge_amplitude` per voxel along a fibre is where Φ turns linear."""
        on_sphere = basis.directions.any(axis=1)
        samples, along = basis.samples[:, on_sphere], gradient @ basis.directions[on_sphere].T
        forms = horizontal * along * along[:, None] + isotropic * (gradient @ gradient.T)[..., None]
        # A constant ODF of one has these coefficients, so its samples are the roots of the areas.
        constant = np.linalg.solve(basis.gram, basis.to_harmonics[:, :1]) * np.sqrt(4 * np.pi)
        areas = np.square(constant.T @ samples)
        penalty = EdgePreservingPenalty(
            neighbours,
            single(weights[:, None]),
            single(samples),
            single(forms[:, :, None]),
            single((horizontal + isotropic) * edge_amplitude**2 * areas),
        )
        return penalty, _LARGEST_GAIN * weights.max() * (samples * np.trace(forms)) @ samples.T

    def __call__(self, odf: Odfs) -> Odfs:
        near, axes = self.neighbours, range(3)
        central = [product(near.central(odf, i), self.samples) for i in axes]
        second = [product(near.second(odf, i), self.samples) for i in axes]
        central_flux = [sum(self.forms[i, j] * central[j] for j in axes) for i in axes]
        second_flux = [self.forms[i, i] * second[i] for i in axes]
        squared = sum(central[i] * central_flux[i] + second[i] * second_flux[i] for i in axes)
        slope = self.weights * jax.lax.rsqrt(1 + squared / self.squared_scales)
        parts = (
            near.central_transpose(product(slope * central_flux[i], self.samples.T), i)
            + near.second(product(slope * second_flux[i], self.samples.T), i)
            for i in axes
        )
        return jnp.asarray(sum(parts))
