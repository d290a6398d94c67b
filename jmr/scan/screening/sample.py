"""A sample of a scan's voxels, and the few courses that sum it up.

The sample has a fixed size, so that screening costs the same for any scan.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from scipy import ndimage

from jmr.scan.screening.prediction import Courses

Slices = dict[int, Int[np.ndarray, " member"]]

_VALUES = 500_000
_VOXELS = (2000, 16_000)
"""The fewest and the most that are taken, if the mask has them."""
_FEWEST_IN_A_SLICE = 24
_FEWEST_FOR_A_POSE = 200
_REFERENCE_VOLUMES = 40
"""Their mean is the anatomy. With few, it would keep a contrast that depends on the direction."""
_BLUR_VOXELS = 1.5
"""A change of the image is proportional to a motion up to about this."""
THINNEST_VOXELS = 6
"""A slab that is thinner does not show motion across it."""
_FAINTEST_SLOPE = 0.02
"""Of the mean signal, over a voxel. A motion that changes the image by less cannot be read."""


@dataclass(frozen=True)
class Sample:
    """Its `signals` all have one phase, so that their means do not cancel."""

    signals: Courses
    shape: tuple[int, ...]
    places: Int[np.ndarray, "voxel 3"]
    to_pose: Float[np.ndarray, "motion voxel"]
    """Turns a volume's signals into its shifts and turns, each in voxels times the mean signal."""

    @staticmethod
    def of(
        series: Inexact[np.ndarray, "x y z volume"],
        mask: Bool[np.ndarray, "x y z"],
        voxel_size_mm: Float[np.ndarray, "3"],
        alike: Int[np.ndarray, " member"],
    ) -> "Sample":
        """The volumes `alike` show the anatomy against which motion is read."""
        inside = np.argwhere(mask)
        wanted = min(int(np.clip(_VALUES // series.shape[3], *_VOXELS)), len(inside))
        # A regular stride would follow the grid, and miss whole slices.
        places = inside[np.sort(np.random.default_rng(0).choice(len(inside), wanted, False))]
        signals = series[tuple(places.T)].astype(np.result_type(series, np.float64))
        is_finite = np.isfinite(signals).all(axis=1)
        if is_finite.any():
            signals, places = signals[is_finite], places[is_finite]
        else:  # there is nothing to judge
            signals, places = np.zeros((1, series.shape[3])), np.zeros((1, 3), int)
        shown = alike[:: len(alike) // _REFERENCE_VOLUMES + 1]
        anatomy = np.nan_to_num(np.abs(series[..., shown]).mean(axis=-1), posinf=0)
        to_pose = _to_pose(anatomy, places, voxel_size_mm)
        return Sample(_in_one_phase(signals), mask.shape, places, to_pose)

    def slices(self, axis: int) -> Slices:
        """For each slice that holds enough of the sample, its voxels."""
        numbers, counts = np.unique(self.places[:, axis], return_counts=True)
        return {
            int(number): np.flatnonzero(self.places[:, axis] == number)
            for number in numbers[counts >= _FEWEST_IN_A_SLICE]
        }


def _in_one_phase(signals: Courses) -> Courses:
    strongest = signals[np.linalg.norm(signals, axis=1).argmax()]
    turns = np.sign(signals.conj() @ strongest)
    return signals * np.where(turns == 0, 1, turns)[:, None]


def _to_pose(
    anatomy: Float[np.ndarray, "x y z"], places: Int[np.ndarray, "voxel 3"], size_mm: np.ndarray
) -> Float[np.ndarray, "motion voxel"]:
    """A rigid motion adds the anatomy's slopes to an image, in proportion to its six parameters."""
    if len(places) < _FEWEST_FOR_A_POSE or not (level := anatomy[tuple(places.T)].mean()):
        return np.zeros((0, len(places)))
    is_thick = np.ptp(places, axis=0) >= THINNEST_VOXELS
    step_mm = size_mm[is_thick].min(initial=size_mm.max())
    arms_mm = (places - places.mean(axis=0)) * size_mm
    radius_mm = np.sqrt(2 / 3 * np.square(arms_mm).sum(axis=1).mean())
    is_seen = np.r_[is_thick, np.roll(is_thick, 1) & np.roll(is_thick, 2)]

    def changes(image: np.ndarray) -> Float[np.ndarray, "voxel motion"]:
        """By each motion of one voxel, without what a change of gain does as well."""
        slopes = _differences(image, places) * (step_mm / size_mm) / level
        motions = np.c_[slopes, np.cross(arms_mm, slopes) / radius_mm][:, is_seen]
        own = anatomy[tuple(places.T)]
        return motions - np.outer(own, own @ motions / (own @ own))

    blurred = changes(ndimage.gaussian_filter(anatomy, _BLUR_VOXELS * is_thick * step_mm / size_mm))
    response = blurred.T @ changes(anatomy) / len(places)
    damped = (response + response.T) / 2 + _FAINTEST_SLOPE**2 * np.eye(len(response))
    return np.linalg.solve(damped, blurred.T) / len(places)


def _differences(image: np.ndarray, places: np.ndarray) -> Float[np.ndarray, "voxel 3"]:
    """Central ones, along each axis."""
    last = np.subtract(image.shape, 1)

    def beside(step: np.ndarray) -> np.ndarray:
        return image[tuple(np.clip(places + step, 0, last).T)]

    return np.column_stack([(beside(step) - beside(-step)) / 2 for step in np.eye(3, dtype=int)])
