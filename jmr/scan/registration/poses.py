"""Rigid motions as six numbers: a shift in mm, and a rotation vector in radians.

Both are along the voxel axes. The head turns about the middle of the volume, and then shifts.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.spatial.transform import Rotation

from jmr.numerics.compute.precision import product

_MOST_POINTS = 2000


@dataclass(frozen=True, kw_only=True)
class Motion:
    """Where the head is in each frame, relative to where it starts."""

    poses: Float[np.ndarray, "frame 6"]
    """Zero in a frame that is not `aligned`."""
    aligned: Bool[np.ndarray, " frame"]
    """False for a frame that resembles the others in no pose."""
    shape: tuple[int, ...]
    voxel_size_mm: Float[np.ndarray, "3"]

    def transforms(self) -> Float[np.ndarray, "frame 4 4"]:
        """From a voxel's indices at the start, to those of the same tissue in each frame."""
        to_mm = np.diag([*self.voxel_size_mm, 1.0])
        to_mm[:3, 3] = -self.voxel_size_mm * np.subtract(self.shape, 1) / 2
        return np.linalg.inv(to_mm) @ _matrices(self.poses) @ to_mm

    def displacements_mm(self, region: Bool[np.ndarray, "x y z"]) -> Float[np.ndarray, " frame"]:
        """How far each frame has moved the region's voxels, as the root mean square."""
        voxels = np.argwhere(region)
        voxels = np.insert(voxels[:: len(voxels) // _MOST_POINTS | 1], 3, 1, axis=1)
        moves = (self.transforms() - np.eye(4))[:, :3] @ voxels.T
        return np.sqrt(np.square(moves * self.voxel_size_mm[:, None]).sum(axis=1).mean(axis=1))

    def stays_in_scan(self) -> Bool[np.ndarray, "x y z"]:
        """The voxels whose centres no frame has moved out of the volume."""
        x, y, z = np.indices(self.shape, sparse=True)
        lowest, highest = np.full((*self.shape[:2], 1), -np.inf), np.inf
        for transform in self.transforms():
            for row, length in zip(transform, self.shape, strict=False):
                # Each face of the volume bounds z, in every column of voxels.
                start = row[0] * x + row[1] * y + row[3]
                ends = np.array([-0.5 - start, length - 0.5 - start]) / (row[2] or 1e-12)
                lowest, highest = np.maximum(lowest, ends.min(0)), np.minimum(highest, ends.max(0))
        return (z >= lowest) & (z <= highest)


def moved(points_mm: Float[Array, "3 point"], pose: Float[Array, "6"]) -> Float[Array, "3 point"]:
    """By Rodrigues' formula."""
    cross = jnp.cross(jnp.eye(3, dtype=pose.dtype), pose[None, 3:])
    half_turns = jnp.sqrt((pose[3:] ** 2).sum() + 1e-12) / np.pi
    turn = jnp.sinc(half_turns) * cross + jnp.sinc(half_turns / 2) ** 2 / 2 * product(cross, cross)
    return points_mm + product(turn, points_mm) + pose[:3, None]


def relative_to(poses: Float[np.ndarray, "frame 6"], start: Float[np.ndarray, "6"]) -> np.ndarray:
    matrices = _matrices(poses) @ np.linalg.inv(_matrices(start[None]))
    return np.hstack([matrices[:, :3, 3], Rotation.from_matrix(matrices[:, :3, :3]).as_rotvec()])


def _matrices(poses: Float[np.ndarray, "frame 6"]) -> Float[np.ndarray, "frame 4 4"]:
    matrices = np.tile(np.eye(4), (len(poses), 1, 1))
    matrices[:, :3, :3] = Rotation.from_rotvec(poses[:, 3:]).as_matrix()
    matrices[:, :3, 3] = poses[:, :3]
    return matrices
