"""The horizontal penalty ‖u·∇ψ(x, u)‖²: an ODF should change little along its own directions.

It is the mean over all eight choices of one-sided differences, which equals a term in the central
differences plus one in the second differences. Differences that would leave the mask are zero.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jmr.numerics import adjoint
from jmr.odf.harmonics import spherical_harmonics
from jmr.odf.sphere import quadrature

_LARGEST_GAIN = 4.5  # of (1 − cos k)² + 3·sin² k


class HorizontalPenalty(eqx.Module):
    """The penalty's quadratic form, on a list of voxels. Lengths are in mean voxel sizes."""

    ahead: Int[Array, "3 voxel"]
    behind: Int[Array, "3 voxel"]
    moments: Float[Array, "3 harmonic 3 harmonic"]

    @staticmethod
    def on(
        mask: Bool[np.ndarray, "x y z"], affine: np.ndarray, lmax: int, rows: int
    ) -> "HorizontalPenalty":
        """For the mask's voxels in C order, followed by unconnected ones up to `rows`."""
        index = np.full(np.add(mask.shape, 2), -1, np.int32)
        index[1:-1, 1:-1, 1:-1][mask] = np.arange(np.count_nonzero(mask))
        position = np.argwhere(mask) + 1

        def neighbours(sense: int) -> Array:
            # A voxel with no neighbour is its own, which makes the difference zero.
            table = np.tile(np.arange(rows, dtype=np.int32), (3, 1))
            for axis, step in enumerate(sense * np.eye(3, dtype=int)):
                found = index[tuple((position + step).T)]
                np.copyto(table[axis, : len(found)], found, where=found >= 0)
            return jnp.asarray(table)

        steps = affine[:3, :3] / np.cbrt(abs(np.linalg.det(affine[:3, :3])))
        directions, weights = quadrature(2 * lmax + 2)
        per_voxel = np.linalg.solve(steps, directions.T).T * (np.array(mask.shape) > 1)
        terms = per_voxel[:, :, None] * spherical_harmonics(directions, lmax)[:, None]
        moments = np.tensordot(weights[:, None, None] * terms, terms, (0, 0))
        return HorizontalPenalty(neighbours(1), neighbours(-1), jnp.asarray(moments, jnp.float32))

    def differences(self, odf: Float[Array, "voxel harmonic"]) -> tuple[Array, Array]:
        """Half the central and half the second differences, each (voxel, 3, harmonic)."""
        ahead, behind = (
            _differences(odf, to, back)
            for to, back in ((self.ahead, self.behind), (self.behind, self.ahead))
        )
        return (ahead - behind) / 2, (ahead + behind) / 2

    def __call__(self, odf: Float[Array, "voxel harmonic"]) -> Float[Array, "voxel harmonic"]:
        """The form's matrix times `odf`: half the penalty's gradient."""
        central, second = self.differences(odf)
        weighted = (
            jnp.tensordot(central, self.moments, 2, precision="highest"),
            jnp.einsum("via,iaib->vib", second, self.moments, precision="highest"),
        )
        return adjoint(self.differences, odf)(weighted)

    def bound(self) -> Float[np.ndarray, "harmonic harmonic"]:
        """A matrix that, applied in each voxel, is at least as large as the form."""
        return _LARGEST_GAIN * np.einsum("iaib->ab", np.asarray(self.moments, np.float64))


def neighbour_differences(values: Array, to: Array, back: Array) -> Array:
    """Each voxel's neighbour along each axis, less the voxel. `back` undoes `to`."""
    return values[to.T] - values[:, None]


def _transposed(tables: tuple[Array, Array], cotangent: Array) -> tuple[Array, None, None]:
    """A gather from the other side: the automatic rule scatters, on one core."""
    to, back = tables
    own = jnp.arange(to.shape[1])
    total = sum(
        jnp.where((back[axis] != own)[:, None], cotangent[back[axis], axis], 0)
        - jnp.where((to[axis] != own)[:, None], cotangent[:, axis], 0)
        for axis in range(3)
    )
    return jnp.asarray(total), None, None


_differences = jax.custom_vjp(neighbour_differences)
_differences.defvjp(
    lambda values, to, back: (neighbour_differences(values, to, back), (to, back)), _transposed
)
