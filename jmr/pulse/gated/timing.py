"""From the pulsation of a tree's voxels to its row of speeds and its velocity."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.gated.segments import trace_course
from jmr.pulse.gated.speeds import SegmentSpeed, pooled_slowness
from jmr.pulse.gated.transit import SegmentSignal
from jmr.pulse.gated.trees import trace_tree
from jmr.pulse.heart.clock import Clock
from jmr.pulse.heart.harmonics import CardiacModel, Pulsation
from jmr.pulse.heart.heartbeat import Heartbeat, gating_errors

_SHORTEST_VOXELS = 3


@dataclass(frozen=True)
class GatedSeries:
    """A series, and all that was fitted to it voxel by voxel."""

    series: Float[np.ndarray, "x y z frame"]
    acquisition: EpiAcquisition
    clock: Clock
    heartbeat: Heartbeat
    model: CardiacModel
    pulsation: Pulsation

    @property
    def radians_per_s(self) -> float:
        return 2 * math.pi * self.heartbeat.rate_bpm / 60

    def signal(self, inside: Bool[np.ndarray, "x y z"], distance_mm: np.ndarray) -> SegmentSignal:
        slices = np.nonzero(inside)[self.acquisition.slice_axis]
        harmonics = self.pulsation.harmonics[inside]
        residuals = self.model.residuals(self.series[inside], slices)
        return SegmentSignal(
            voxel_mm=float(np.max(self.acquisition.voxel_size_mm)),
            distance_mm=distance_mm,
            harmonics=harmonics,
            variance=self.pulsation.variance[inside],
            influence=self.model.harmonic_estimator[slices] * residuals[:, None],
            gating_errors=gating_errors(self.heartbeat, self.clock)[slices],
        )

    def pulsates(self, inside: Bool[np.ndarray, "x y z"]) -> bool:
        energies = (
            np.abs(self.pulsation.harmonics[inside, 0]) ** 2 / self.pulsation.variance[inside, 0]
        )
        # The margin allows for variances that are estimates, and for noise that neighbours share.
        return bool(energies.sum() > 1.5 * special.chdtri(2 * len(energies), 1e-4))


def time_tree(
    gated: GatedSeries, labels: Int[np.ndarray, "x y z"]
) -> tuple[list[SegmentSpeed], Float[np.ndarray, "voxel 3"]]:
    """`labels` holds the segments of one tree. Returns their speeds, and their voxels' velocity."""
    size_mm, inside = np.asarray(gated.acquisition.voxel_size_mm, float), labels > 0
    tree, segments = trace_tree(inside, size_mm), []
    too_short = tree.distance_mm.max() < _SHORTEST_VOXELS * size_mm.min()
    pooled = None
    if not too_short and gated.pulsates(inside):
        pooled = pooled_slowness(
            gated.signal(inside, tree.distance_mm[0]), tree.distance_mm, gated.radians_per_s
        )

    velocity_mm_s = np.zeros(tree.onward.shape[1:], np.float32)
    for label in np.unique(labels[inside]).tolist():
        own = labels == label
        segment = SegmentSpeed(
            label=label,
            voxels=int(own.sum()),
            length_mm=float(trace_course(own, size_mm).distance_mm.max()),
            status="too short" if too_short else "no pulsation",
        )
        if pooled is not None and gated.pulsates(own):
            segment = pooled.reported(segment)
            if segment.is_mapped:
                onward = pooled.sense * tree.onward[pooled.root, own[inside]]
                velocity_mm_s[own[inside]] = 1000 * segment.speed_m_s * onward
        segments.append(segment)
    return segments, velocity_mm_s
