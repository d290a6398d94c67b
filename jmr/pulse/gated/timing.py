"""From the pulsation of the vessels' voxels to their rows of speeds and their velocity."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jmr.numerics import Progress
from jmr.pulse.gated.segments import trace_course
from jmr.pulse.gated.speeds import NeededScan, PooledSlowness, SegmentSpeed, pooled_slowness
from jmr.pulse.gated.transit import SegmentSignal
from jmr.pulse.gated.trees import join_segments, trace_tree
from jmr.pulse.gated.voxels import VoxelPulsations

_SHORTEST_VOXELS = 3

Voxels = tuple[Int[np.ndarray, " voxel"], ...]


@dataclass(frozen=True)
class Timing:
    """The speeds of all segments, and the velocity in those that have one."""

    segments: tuple[SegmentSpeed, ...]
    velocity_mm_s: Float[np.ndarray, "x y z 3"]
    needed_scan: NeededScan | None
    """The shortest for any tree."""


@dataclass(frozen=True)
class GatedSeries:
    """A series, and all that was fitted to it voxel by voxel."""

    series: Float[np.ndarray, "x y z frame"]
    size_mm: Float[np.ndarray, "3"]
    fitted: VoxelPulsations
    minutes: float
    """Of the frames that count."""

    def signal(self, at: Voxels, distance_mm: np.ndarray) -> SegmentSignal:
        slices, model = at[self.fitted.slice_axis], self.fitted.model
        residuals = model.residuals(self.series[at], slices)
        return SegmentSignal(
            voxel_mm=float(self.size_mm.max()),
            distance_mm=distance_mm,
            harmonics=self.fitted.pulsation.harmonics[at],
            variance=self.fitted.pulsation.variance[at],
            influence=model.harmonic_estimator[slices] * residuals[:, None],
            gating_errors=self.fitted.gating_errors[slices],
        )

    def pulsates(self, at: Voxels) -> bool:
        energies = self.fitted.strength[at] ** 2
        # The margin allows for variances that are estimates, and for noise that neighbours share.
        return bool(energies.sum() > 1.5 * special.chdtri(2 * len(energies), 1e-4))


def time_vessels(
    gated: GatedSeries,
    labels: Int[np.ndarray, "x y z"],
    outside: Bool[np.ndarray, "x y z"],
    speed_per: Literal["tree", "segment"],
    progress: Progress,
) -> Timing:
    """The segments `outside` the brain are not timed, and form no tree with those within it."""
    if speed_per == "tree":
        trees = sorted(join_segments(labels * ~outside) + join_segments(labels * outside))
    else:
        trees = np.unique(labels[labels > 0])[:, None].tolist()
    velocity_mm_s, segments, needed = np.zeros((*labels.shape, 3), np.float32), [], []
    voxels, numbers = np.argwhere(labels), labels[labels > 0]
    for done, members in enumerate(trees):
        progress("Timing the vessels", done, len(trees))
        at = tuple(voxels[np.isin(numbers, members)].T)
        own, velocity_mm_s[at], pooled = _time_tree(gated, at, labels[at], outside[at].any())
        segments += [replace(segment, tree=done + 1) for segment in own]
        needed.append(pooled and pooled.needed_scan(gated.minutes, members[0]))
    shortest = min(filter(None, needed), key=lambda scan: scan.minutes, default=None)
    return Timing(tuple(sorted(segments, key=lambda own: own.label)), velocity_mm_s, shortest)


def _time_tree(
    gated: GatedSeries, at: Voxels, numbers: Int[np.ndarray, " voxel"], is_outside: np.bool_
) -> tuple[list[SegmentSpeed], Float[np.ndarray, "voxel 3"], PooledSlowness | None]:
    """`numbers` are the segments of one tree's voxels. Returns their speeds, and the velocity."""
    labels = np.zeros([np.ptp(along) + 1 for along in at], numbers.dtype)
    labels[tuple(along - along.min() for along in at)] = numbers
    status, pooled, onward = "outside brain", None, np.zeros((len(numbers), 3))
    if not is_outside:
        tree = trace_tree(labels > 0, gated.size_mm)
        too_short = tree.distance_mm.max() < _SHORTEST_VOXELS * gated.size_mm.min()
        status = "too short" if too_short else "no pulsation"
        if not too_short and gated.pulsates(at):
            signal = gated.signal(at, tree.distance_mm[0])
            pooled = pooled_slowness(signal, tree.distance_mm, gated.fitted.radians_per_s)
            onward = pooled.sense * tree.onward[pooled.root]

    segments, velocity_mm_s = [], np.zeros_like(onward)
    for label in np.unique(numbers).tolist():
        own = numbers == label
        length_mm = float(trace_course(labels == label, gated.size_mm).distance_mm.max())
        segment = SegmentSpeed(
            label=label, voxels=int(own.sum()), length_mm=length_mm, status=status
        )
        if pooled is not None and gated.pulsates(tuple(along[own] for along in at)):
            segment = pooled.reported(segment)
        if segment.is_mapped:
            velocity_mm_s[own] = 1000 * segment.speed_m_s * onward[own]
        segments.append(segment)
    return segments, velocity_mm_s, pooled
