"""Many small quadratic problems that share their matrices, may be coupled, and keep to a cone."""

from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Scalar, UInt8

from jmr.numerics.compute.precision import product

Rows = Float[Array, "row unknown"]


@dataclass(frozen=True, kw_only=True)
class Stopping:
    """When a solver ends, and whom it tells of its steps."""

    tolerance: float
    max_iterations: int = 500
    on_step: Callable[[int], None] = lambda done: None


class ConeQuadratic(eqx.Module):
    """Σ over rows x of ½ x·Qx − b·x + σ/2 ‖min(xH, 0)‖², plus convex terms that couple the rows.

    An infinite σ is the constraint xH ≥ 0. With no column in H there is no constraint.
    """

    target: Rows
    """b"""
    normal: Float[Array, "unknown unknown"]
    """Q"""
    samples: Float[Array, "unknown sample"]
    """H"""
    negativity_weight: Scalar
    """σ"""
    couplings: tuple[Callable[[Array], Array], ...]
    """The gradients of the further terms."""
    coupling_bound: Float[Array, "unknown unknown"]
    """Applied in each row, it is at least as large as their Hessian."""
    sample_shares: UInt8[Array, "row sample"] | None = None
    share_weight: Scalar | float = 0.0
    """The product w of these two adds ½ Σ w·(xH)². The `coupling_bound` covers it."""

    def sample_weights(self) -> Float[Array, "row sample"] | float:
        return 0.0 if self.sample_shares is None else self.share_weight * self.sample_shares

    def curvature(self, rows: Rows) -> Rows:
        """The gradient of all but the linear term and the constraint's."""
        if self.sample_shares is None:
            return self.unsampled_curvature(rows)
        weighted = self.sample_weights() * product(rows, self.samples)
        return self.unsampled_curvature(rows) + product(weighted, self.samples.T)

    def unsampled_curvature(self, rows: Rows) -> Rows:
        """Qx and the couplings."""
        return sum((term(rows) for term in self.couplings), start=product(rows, self.normal))

    def shared_inverse(self, sample_weight: float, coupling_weight: float = 1.0) -> np.ndarray:
        """(Q + weight·HHᵀ + weight·bound)⁻¹. One for all rows keeps every step a matrix product."""
        normal, samples, bound = (
            np.asarray(matrix, np.float64)
            for matrix in (self.normal, self.samples, self.coupling_bound)
        )
        total = normal + sample_weight * samples @ samples.T + coupling_weight * bound
        return np.linalg.inv(total)
