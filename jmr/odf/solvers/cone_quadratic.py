"""Many small quadratic problems that share their matrices, may be coupled, and keep to a cone."""

import abc
from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, Scalar, UInt16

from jmr.numerics.compute.precision import product
from jmr.numerics.compute.row_blocks import WHOLE, RowBlock

Rows = Float[Array, "row unknown"]


@dataclass(frozen=True, kw_only=True)
class Stopping:
    """When a solver ends, and whom it tells of its steps."""

    tolerance: float
    max_iterations: int = 500
    on_step: Callable[[int], None] = lambda done: None


class Coupling(eqx.Module):
    """A convex term that is not the same in every row. Calling it gives its gradient."""

    @abc.abstractmethod
    def __call__(self, odf: Rows) -> Rows: ...

    def in_blocks(self, odf: Rows) -> Callable[[RowBlock], Array]:
        """A function that gives the gradient in one block of the rows."""
        gradient = self(odf)
        return lambda block: block(gradient)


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
    couplings: tuple[Coupling, ...]
    coupling_bound: Float[Array, "unknown unknown"]
    """Applied in each row, it is at least as large as their Hessian."""
    sample_shares: UInt16[Array, "row sample"] | None = None
    share_weight: Scalar | float = 0.0
    """The product w of these two adds ½ Σ w·(xH)². The `coupling_bound` covers it."""
    used_rows: Int[Array, ""] | None = None
    """Any further ones are padding: they have no target and no neighbours, and stay zero."""

    def sample_weights(self, block: RowBlock = WHOLE) -> Array | float:
        return 0.0 if self.sample_shares is None else self.share_weight * block(self.sample_shares)

    def curvature(self, rows: Rows) -> Rows:
        """The gradient of all but the linear term and the constraint's."""
        total = sum((term(rows) for term in self.couplings), start=product(rows, self.normal))
        if self.sample_shares is None:
            return total
        return total + product(self.sample_weights() * product(rows, self.samples), self.samples.T)

    def shared_inverse(self, sample_weight: float, coupling_weight: float = 1.0) -> np.ndarray:
        """(Q + weight·HHᵀ + weight·bound)⁻¹. One for all rows keeps every step a matrix product."""
        normal, samples, bound = (
            np.asarray(matrix, np.float64)
            for matrix in (self.normal, self.samples, self.coupling_bound)
        )
        total = normal + sample_weight * samples @ samples.T + coupling_weight * bound
        return np.linalg.inv(total)
