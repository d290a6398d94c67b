"""Differences between neighbours, on a list of the voxels in a mask."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jmr.numerics.compute.row_blocks import WHOLE, RowBlock

Field = Float[Array, "voxel channel"]
Rows = Float[Array, "row _"]


class Neighbours(eqx.Module):
    """Each voxel's neighbours along the axes. Where it has none it is its own.

    So a difference that would leave the mask is zero. The transposes are written out as gathers,
    because the automatic ones scatter, on one core.
    """

    ahead: Int[Array, "3 voxel"]
    behind: Int[Array, "3 voxel"]

    @staticmethod
    def within(mask: Bool[np.ndarray, "x y z"], rows: int) -> "Neighbours":
        """For the mask's voxels in C order, followed by unconnected ones up to `rows`."""
        index = np.full(np.add(mask.shape, 2), -1, np.int32)
        index[1:-1, 1:-1, 1:-1][mask] = np.arange(np.count_nonzero(mask))
        position = np.argwhere(mask) + 1

        def table(sense: int) -> Array:
            entries = np.tile(np.arange(rows, dtype=np.int32), (3, 1))
            for axis, step in enumerate(sense * np.eye(3, dtype=int)):
                found = index[tuple((position + step).T)]
                np.copyto(entries[axis, : len(found)], found, where=found >= 0)
            return jax.device_put(entries)

        return Neighbours(table(1), table(-1))

    def sides(self, field: Field, axis: int, block: RowBlock = WHOLE) -> tuple[Rows, Rows]:
        """The field one voxel ahead of a block's voxels, and one behind."""
        ahead, behind = (
            field.at[block(table[axis])].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for table in (self.ahead, self.behind)
        )
        return ahead, behind

    def central(self, field: Field, axis: int) -> Field:
        """The mean of the forward and the backward difference."""
        ahead, behind = self.sides(field, axis)
        return (ahead - behind) / 2

    def central_transpose(self, field: Field, axis: int, block: RowBlock = WHOLE) -> Rows:
        own, sides = block(jnp.arange(len(field))), self.sides(field, axis, block)
        ahead, behind = (
            side * jnp.where(block(table[axis]) == own, -0.5, 0.5)[:, None].astype(field.dtype)
            for side, table in zip(sides, (self.ahead, self.behind), strict=True)
        )
        return behind - ahead

    def second(self, field: Field, axis: int) -> Field:
        """Half the forward less half the backward difference. It is its own transpose."""
        ahead, behind = self.sides(field, axis)
        return (ahead + behind) / 2 - field

    def weighted_laplacian(
        self, field: Field, weights: Float[Array, "voxel 1"], axis: int, block: RowBlock = WHOLE
    ) -> Rows:
        """Half the gradient of Σ weight·(forward² + backward²)/2."""
        sides, their_weights = (self.sides(values, axis, block) for values in (field, weights))
        ahead, behind = (
            (block(weights) + weight) / 2 * (block(field) - side)
            for side, weight in zip(sides, their_weights, strict=True)
        )
        return ahead + behind
