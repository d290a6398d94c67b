"""Sums under a Gaussian window, of values that are listed for the voxels of a mask."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jmr.numerics.compute.batching import bucket, map_threads, pad_to
from jmr.numerics.compute.precision import single
from jmr.numerics.operators.separable import along_axes, gaussian_matrix

_REACH = 3.0  # deviations; beyond it, a voxel has no say at all


@dataclass(frozen=True)
class Window:
    """One matrix for each axis."""

    matrices: tuple[Array, ...]
    voxel_at: Int[Array, "x y z"]
    """For each place in the mask's box, its voxel; outside the mask, a row of padding."""
    place_of: Int[Array, " row"]

    @staticmethod
    def within(mask: Bool[np.ndarray, "x y z"], width_voxels: Float[np.ndarray, "3"]) -> "Window":
        """`width_voxels` is the Gaussian's deviation along each axis. Its peak is one."""
        spans = [np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        box = mask[tuple(slice(span[0], span[-1] + 1) for span in spans)]
        box = np.pad(
            box, [(0, bucket(length, 8) - length if length > 8 else 0) for length in box.shape]
        )
        places = np.flatnonzero(box).astype(np.int32)
        voxel_at = np.full(box.shape, len(places), np.int32)
        voxel_at[box] = np.arange(len(places))
        axes = zip(box.shape, width_voxels, strict=True)
        matrices = [single(gaussian_matrix(length, width, reach=_REACH)) for length, width in axes]
        rows = bucket(len(places) + 1, 1024)
        return Window(tuple(matrices), *jax.device_put((voxel_at, pad_to(places, rows))))

    def squared(self) -> "Window":
        """With each weight squared, as the variance of a weighted sum needs them."""
        return replace(self, matrices=tuple(single(np.square(m)) for m in self.matrices))

    def sums(self, fields: Float[np.ndarray, "field voxel"]) -> Float[np.ndarray, "field voxel"]:
        def summed(field: np.ndarray) -> np.ndarray:
            padded = pad_to(field.astype(np.float32, copy=False), len(self.place_of))
            sums = _sum(self.matrices, self.voxel_at, self.place_of, padded)
            return np.asarray(sums)[: len(field)]

        return np.stack(list(map_threads(summed, list(fields))))


@jax.jit
def _sum(matrices: tuple[Array, ...], voxel_at: Array, place_of: Array, field: Array) -> Array:
    return along_axes(field[voxel_at], matrices).ravel()[place_of]
