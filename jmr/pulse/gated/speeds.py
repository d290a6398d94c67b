"""One speed for each tree of vessels, with an interval that allows for not knowing its root."""

import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jmr.pulse.gated.transit import SegmentSignal, fit_slowness

_PROFILE_DROP = 1.92
"""Of the log likelihood, at the ends of a 95 % interval."""
_FORK_ERROR = 0.07
"""Of a path's length through forks, at 95 %. Voxels do not show just where a vessel divides."""
_MEASURED_PRECISION = 0.5
"""If any bounded interval were enough, a fast pulse would be mapped just when it reads slow."""
ARTERIAL_M_S = (1.5, 25.0)
_TYPICAL_M_S = 5.0
"""Of a cerebral artery."""


@dataclass(frozen=True, kw_only=True)
class SegmentSpeed:
    """A segment, with its tree's speed and 95 % interval. A speed that is not given is NaN."""

    label: int
    voxels: int
    length_mm: float
    speed_m_s: float = math.nan
    lowest_m_s: float = 0.0
    highest_m_s: float = math.inf
    status: str
    """`measured`, `implausible` (measured, but not as in an artery), `imprecise`, `unbounded` (only
    a lowest speed is known), `outside brain`, `no pulsation` or `too short`."""
    tree: int = 0
    """Segments that touch share this number, and one speed."""
    slowness_s_m: float = math.nan
    """One over the speed, wherever a slope was fitted. It is a size, so noise raises it."""
    lowest_s_m: float = 0.0
    highest_s_m: float = math.inf

    @property
    def is_mapped(self) -> bool:
        return self.status in ("measured", "implausible")


@dataclass(frozen=True)
class NeededScan:
    """How long the same scan must be, with a recording, to measure this speed in this segment."""

    minutes: float
    speed_m_s: float
    """A typical artery's, or the lowest that the segment's interval allows if that is higher."""
    label: int


@dataclass(frozen=True)
class PooledSlowness:
    """A size, and its 95 % interval."""

    s_m: float
    lowest_s_m: float
    highest_s_m: float
    root: int = 0
    sense: float = 1.0
    """Negative if the pulse runs towards the root."""
    recorded_half_width_s_m: float = math.inf
    """From the best root, and with a heartbeat that has no error."""

    def needed_scan(self, minutes: float, label: int) -> NeededScan | None:
        """The interval narrows with the root of the time, from that of these `minutes`."""
        if self.lowest_s_m > 1 / ARTERIAL_M_S[0] or math.isinf(self.recorded_half_width_s_m):
            return None  # it is known to be no artery, or its phase follows no line
        speed_m_s = min(max(_TYPICAL_M_S, 1 / self.highest_s_m), ARTERIAL_M_S[1])
        excess = self.recorded_half_width_s_m * speed_m_s / _MEASURED_PRECISION
        return NeededScan(minutes * excess**2, speed_m_s, label)

    def reported(self, segment: SegmentSpeed) -> SegmentSpeed:
        if math.isinf(self.highest_s_m):
            return replace(segment, status="unbounded")
        segment = replace(
            segment,
            slowness_s_m=self.s_m,
            lowest_s_m=self.lowest_s_m,
            highest_s_m=self.highest_s_m,
            lowest_m_s=1 / self.highest_s_m,
        )
        if not self.lowest_s_m:
            return replace(segment, status="unbounded")
        segment = replace(segment, highest_m_s=1 / self.lowest_s_m)
        if self.highest_s_m - self.lowest_s_m > 2 * _MEASURED_PRECISION * self.s_m:
            return replace(segment, status="imprecise")
        # An interval that only touches the arteries' range is no evidence of an artery.
        is_arterial = ARTERIAL_M_S[0] <= 1 / self.s_m <= ARTERIAL_M_S[1]
        status = "measured" if is_arterial else "implausible"
        return replace(segment, speed_m_s=1 / self.s_m, status=status)


def pooled_slowness(
    signal: SegmentSignal, distances_mm: Float[np.ndarray, "root voxel"], radians_per_s: float
) -> PooledSlowness:
    """Each root counts by its likelihood, and the interval spans all that fit nearly as well."""
    fits = [fit_slowness(replace(signal, distance_mm=own), radians_per_s) for own in distances_mm]
    root = int(np.argmax([fit.log_likelihood for fit in fits]))
    best = fits[root]
    if math.isinf(best.half_width_s_mm):
        return PooledSlowness(math.nan, 0.0, math.inf)
    drops = (
        np.array([best.log_likelihood - fit.log_likelihood for fit in fits]) / best.overdispersion
    )
    sizes, half_widths = 1000 * np.abs([(fit.s_mm, fit.half_width_s_mm) for fit in fits]).T
    if len(fits) > 1:
        half_widths = np.hypot(half_widths, _FORK_ERROR * sizes)
    near = drops < _PROFILE_DROP
    reach = half_widths[near] * np.sqrt(1 - drops[near] / _PROFILE_DROP)
    return PooledSlowness(
        s_m=float(np.average(sizes[near], weights=np.exp(-drops[near]))),
        lowest_s_m=max(float(np.min(sizes[near] - reach)), 0.0),
        highest_s_m=float(np.max(sizes[near] + reach)),
        root=root,
        sense=math.copysign(1, best.s_mm),
        recorded_half_width_s_m=1000 * best.recorded_half_width_s_mm,
    )


def speeds_finding(segments: tuple[SegmentSpeed, ...], needed: NeededScan | None) -> str:
    """Which speeds are given, and if none is an artery's, what scan would give one."""
    statuses = [segment.status for segment in segments]
    measured, odd = statuses.count("measured"), statuses.count("implausible")
    if not segments:
        return "No vessel pulsates above the noise, so no speed was measured."
    if measured:
        finding = (
            f"The sampling supports the speeds of {measured} of {len(segments)} segments, within "
            "their 95 % intervals."
        )
    elif needed is None:
        finding = (
            "No artery's speed is bounded, since no vessel here shows a pulse that could be an "
            "artery's. That needs smaller voxels, or long arteries marked in --labels."
        )
    else:
        finding = (
            f"No artery's speed is bounded. By this run's intervals, a speed of "
            f"{needed.speed_m_s:.2g} m/s in the best vessel, that of segment {needed.label}, needs "
            f"about {math.ceil(float(f'{needed.minutes:.2g}')):,} min of the same scan with a "
            "pulse recording. Twice that speed needs four times as long, and a vessel of twice "
            "the length an eighth as long."
        )
    if not odd:
        return finding
    return (
        f"{finding} In {odd} of the segments the speed lies outside {ARTERIAL_M_S[0]:g} to "
        f"{ARTERIAL_M_S[1]:g} m/s, as in a vein, CSF or moving tissue, or with wrong slice times."
    )
