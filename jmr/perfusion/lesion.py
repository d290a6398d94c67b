"""How well a map tells a lesion from the same place in the other hemisphere."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, optimize

from jmr.errors import InputError

_SAMPLE = 6000
_STARTING_TURNS_DEG = (-20, 0, 20)


@dataclass(frozen=True)
class Midline:
    """The plane normal·x = offset, in world axes."""

    normal: Float[np.ndarray, "3"]
    offset_mm: float

    def reflected(self, indices: Float[np.ndarray, "point 3"], affine: np.ndarray) -> np.ndarray:
        height_mm = (indices @ affine[:3, :3].T + affine[:3, 3]) @ self.normal - self.offset_mm
        return indices - 2 * height_mm[:, None] * np.linalg.solve(affine[:3, :3], self.normal)

    def mirror(self, volume: np.ndarray, affine: np.ndarray) -> Float[np.ndarray, "x y z"]:
        """Each voxel's value on the other side, interpolated linearly; zero beyond the volume."""
        places = self.reflected(np.argwhere(np.ones(volume.shape, bool)).astype(float), affine)
        return _sample(volume.astype(np.float32), places).reshape(volume.shape)


def _sample(volume: np.ndarray, places: np.ndarray) -> np.ndarray:
    within = (np.abs(places - (np.array(volume.shape) - 1) / 2) <= np.array(volume.shape) / 2).all(
        axis=1
    )
    return within * ndimage.map_coordinates(volume, places.T, order=1, mode="nearest")


def find_midline(anatomy: Float[np.ndarray, "x y z"], affine: np.ndarray) -> Midline:
    """The plane about which the image is most symmetric, within some 30° of the sagittal one."""
    voxels = np.argwhere(anatomy != 0)
    centre_mm = affine[:3, :3] @ voxels.mean(axis=0) + affine[:3, 3]
    points = np.random.default_rng(0).permutation(voxels)[:_SAMPLE]
    # Clipping keeps bright vessels from outweighing the outline.
    smooth = ndimage.gaussian_filter(
        np.minimum(np.abs(anatomy), np.median(np.abs(anatomy[anatomy != 0]))), 1.0, mode="nearest"
    )
    values, points = smooth[tuple(points.T)], points.astype(float)

    def plane(turn_deg: float, tilt_deg: float, shift_mm: float) -> Midline:
        normal = np.array([1, *np.tan(np.deg2rad([turn_deg, tilt_deg]))])
        normal /= np.linalg.norm(normal)
        return Midline(normal, float(normal @ centre_mm + shift_mm))

    def asymmetry(pose: np.ndarray) -> float:
        mismatch = _sample(smooth, plane(*pose).reflected(points, affine)) - values
        # Among planes that are equally good, as for a round head, the sagittal one wins.
        return float(
            np.square(mismatch).sum() / np.square(values).sum() + 1e-7 * np.square(pose[:2]).sum()
        )

    simplex = np.vstack([np.zeros(3), 4 * np.eye(3)])
    fits = [
        optimize.minimize(
            asymmetry,
            start[0],
            method="Nelder-Mead",
            options={"initial_simplex": start, "xatol": 0.02},
        )
        for start in (simplex + np.array([turn, 0, 0]) for turn in _STARTING_TURNS_DEG)
    ]
    return plane(*min(fits, key=lambda fit: fit.fun).x)


@dataclass(frozen=True, kw_only=True)
class LesionContrast:
    """A ROC curve has a row of false and one of true positive rates."""

    mean_ratio: float
    deviation_ratio: float
    absolute_t: float
    value_roc: Float[np.ndarray, "2 _"]
    ratio_roc: Float[np.ndarray, "2 _"]

    def numbers(self) -> dict[str, float]:
        return {
            "mean_ratio": self.mean_ratio,
            "deviation_ratio": self.deviation_ratio,
            "absolute_t": self.absolute_t,
            "auc_value": float(np.trapezoid(*self.value_roc[::-1])),
            "auc_ratio": float(np.trapezoid(*self.ratio_roc[::-1])),
        }


def contralateral(
    lesion: np.ndarray, mask: np.ndarray, midline: Midline, affine: np.ndarray
) -> Bool[np.ndarray, "x y z"]:
    """The lesion's mirror image, within the mask and outside the lesion itself."""
    opposite = (midline.mirror(lesion, affine) > 0.5) & mask & ~lesion
    if min(np.count_nonzero(lesion & mask), np.count_nonzero(opposite)) < 2:
        raise InputError(
            "The lesion and its mirror image each need 2 voxels of their own in the brain mask."
        )
    return opposite


def lesion_contrast(
    values: np.ndarray,
    lesion: np.ndarray,
    mask: np.ndarray,
    midline: Midline,
    affine: np.ndarray,
    *,
    lower_in_lesion: bool = True,
) -> LesionContrast:
    """μʳ, σʳ and |t| against the mirror image, and ROC curves over the mask.

    `lower_in_lesion` says which way the map is expected to move, so an AUC may be below a half.
    """
    own = values[lesion & mask].astype(float)
    other = values[contralateral(lesion, mask, midline, affine)].astype(float)
    pooled = (len(own) * own.var() + len(other) * other.var()) / (len(own) + len(other) - 2)
    error = np.sqrt(pooled * (1 / len(own) + 1 / len(other)))

    covered = midline.mirror(mask, affine)
    paired, sense = mask & (covered > 0.5), -1 if lower_in_lesion else 1
    mirrored = midline.mirror(values * mask, affine)[paired] / covered[paired]
    floor = 1e-6 * np.abs(values[mask]).mean() + 1e-30
    return LesionContrast(
        mean_ratio=_lesser_ratio(own.mean(), other.mean()),
        deviation_ratio=_lesser_ratio(own.std(), other.std()),
        absolute_t=float(abs(own.mean() - other.mean()) / max(error, floor)),
        value_roc=_roc(sense * values[mask], lesion[mask]),
        ratio_roc=_roc(sense * (values[paired] + floor) / (mirrored + floor), lesion[paired]),
    )


def _lesser_ratio(first: float, second: float) -> float:
    small, large = sorted((abs(first), abs(second)))
    return float(small / large) if large else 1.0


def _roc(scores: np.ndarray, positive: np.ndarray) -> np.ndarray:
    _, rank = np.unique(-scores, return_inverse=True)
    counts = np.stack([np.bincount(rank, ~positive), np.bincount(rank, positive)]).cumsum(axis=1)
    return np.pad(counts / np.maximum(counts[:, -1:], 1), ((0, 0), (1, 0)))
