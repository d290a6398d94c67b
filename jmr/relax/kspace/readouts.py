"""A scan's readouts as they were taken, and laid out by partition."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jmr.errors import InputError
from jmr.relax.kspace.sampling import KspaceSampling

_FURTHEST_REACH = 0.75  # cycles per voxel: the corners of k-space lie at 0.71


@dataclass(frozen=True, kw_only=True)
class Readouts:
    """The k-space of one slice, or of one stack of partitions."""

    samples: Complex[np.ndarray, "readout coil sample"]
    trajectory: Float[np.ndarray, "readout sample 2"]
    """In cycles per voxel along x and y, so that k-space spans ±0.5."""
    frame: Int[np.ndarray, " readout"]
    shape: tuple[int, ...]
    """Of the image: x, y and z."""
    partition: Int[np.ndarray, " readout"] | None = None
    """In a stack: the frequency along z, in whole steps from the centre of k-space."""
    noise: Complex[np.ndarray, "coil noise"] | None = None
    """Samples that were taken with no signal."""

    def __post_init__(self) -> None:
        count, *_, length = self.samples.shape
        shapes = (self.samples.ndim, self.trajectory.shape, self.frame.shape, len(self.shape))
        if shapes != (3, (count, length, 2), (count,), 3):
            raise InputError(
                "Give samples as (readout, coil, sample), a trajectory as (readout, sample, 2), a "
                "frame for each readout, and a shape of three sizes."
            )
        if not (np.isfinite(self.samples).all() and self.samples.any()):
            raise InputError("The readouts hold NaN, or nothing but zeros.")
        if not (reach := np.abs(self.trajectory).max()) <= _FURTHEST_REACH:
            raise InputError(f"The trajectory reaches {reach:.3g}. Scale it to span ±0.5.")
        if self.frame.min() < 0 or self.planes.min() < 0 or self.planes.max() >= self.shape[2]:
            raise InputError("Frames count from 0, and partitions from −n//2 in a stack of n.")

    @property
    def frames(self) -> int:
        return int(self.frame.max()) + 1

    @property
    def planes(self) -> Int[np.ndarray, " readout"]:
        """Each readout's partition, counted from 0."""
        offsets = np.zeros_like(self.frame) if self.partition is None else self.partition
        return offsets + self.shape[2] // 2

    def central_courses(self) -> Complex[np.ndarray, "coil frame"]:
        """Each frame's sample nearest to the centre of k-space, which follows the mean tissue."""
        radius = np.linalg.norm(self.trajectory, axis=-1)
        distance = radius.min(axis=1) + np.abs(self.planes - self.shape[2] // 2)
        courses = np.zeros((self.frames, self.samples.shape[1]), self.samples.dtype)
        for readout in np.argsort(-distance):
            courses[self.frame[readout]] = self.samples[readout, :, radius[readout].argmin()]
        return courses.T

    def by_partition(
        self,
    ) -> tuple[
        KspaceSampling,
        Complex[np.ndarray, "partition slot sample coil"],
        Bool[np.ndarray, "partition slot"],
    ]:
        """With equally many slots in each partition. The last array marks those that are used."""
        counts = np.bincount(self.planes, minlength=self.shape[2])
        is_measured = np.arange(counts.max()) < counts[:, None]
        readout = np.zeros(is_measured.shape, int)
        readout[is_measured] = np.argsort(self.planes, kind="stable")
        samples = self.samples[readout].mT * is_measured[..., None, None]
        return KspaceSampling(self.trajectory[readout], self.frame[readout]), samples, is_measured
