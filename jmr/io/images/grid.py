"""Where the voxels lie."""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
from jaxtyping import Float


@dataclass(frozen=True, eq=False)
class Grid:
    """A block of voxels. `affine` maps their indices to scanner RAS, in millimetres.

    `header` is that of the file the grid came from; maps take their geometry from it.
    """

    shape: tuple[int, ...]
    affine: Float[np.ndarray, "4 4"]
    header: nib.Nifti1Header | None = None
    placed: bool = True
    """False if the file said nothing of its position, and `affine` is only assumed."""
    stored: "Grid | None" = None
    """The same voxels in the file's own order, if they were reordered. Maps go back to it."""

    @property
    def voxel_size_mm(self) -> Float[np.ndarray, "3"]:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def axes(self) -> Float[np.ndarray, "3 3"]:
        """The world direction of each voxel axis, as unit columns."""
        return self.affine[:3, :3] / self.voxel_size_mm

    def to_world(self, vectors: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "... 3"]:
        """Vectors given along the voxel axes, in world axes."""
        return vectors @ self.axes.T

    def coincides_with(self, other: "Grid") -> bool:
        """Whether the voxels are the same ones, to a twentieth of their size."""
        corners = np.array([(*corner, 1) for corner in np.ndindex(2, 2, 2)]) * (
            *np.subtract(self.shape, 1),
            1,
        )
        distance_mm = np.linalg.norm(corners @ (self.affine - other.affine).T, axis=1).max()
        return self.shape == other.shape and bool(distance_mm < 0.05 * self.voxel_size_mm.min())

    def __str__(self) -> str:
        sizes = "×".join(f"{size:.3g}" for size in self.voxel_size_mm)
        origin = ", ".join(f"{position:.1f}" for position in self.affine[:3, 3])
        codes = "".join(code or "?" for code in nib.aff2axcodes(self.affine))
        return f"{'×'.join(map(str, self.shape))} voxels of {sizes} mm, {codes}, from ({origin})"
