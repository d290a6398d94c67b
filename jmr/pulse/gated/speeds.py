"""One speed for each tree of vessels, with an interval that allows for not knowing its root."""

import math
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jmr.pulse.gated.transit import SegmentSignal, fit_slowness
from jmr.scan.checks import Check

_PROFILE_DROP = 1.92
"""Of the log likelihood, at the ends of a 95 % interval."""
_FORK_ERROR = 0.07
"""Of a path's length through forks, at 95 %. Voxels do not show just where a vessel divides."""
_MEASURED_PRECISION = 0.5
"""If any bounded interval were enough, a fast pulse would be mapped just when it reads slow."""
_PHYSIOLOGICAL_M_S = (1.5, 25.0)


@dataclass(frozen=True, kw_only=True)
class SegmentSpeed:
    """A segment, with its tree's speed and 95 % interval. A speed without a bound is NaN."""

    label: int
    voxels: int
    length_mm: float
    speed_m_s: float = math.nan
    lowest_m_s: float = 0.0
    highest_m_s: float = math.inf
    status: str
    """`measured`, `implausible` (measured, but not as in an artery), `imprecise`, `unbounded` (only
    a lowest speed is known), `no pulsation` or `too short`."""
    tree: int = 0
    """Segments that touch share this number, and one speed."""
    slowness_s_m: float = math.nan
    """One over the speed, whatever the status. Averages of this are not biased by selection."""
    lowest_s_m: float = 0.0
    highest_s_m: float = math.inf

    @property
    def is_mapped(self) -> bool:
        return self.status in ("measured", "implausible")


@dataclass(frozen=True)
class PooledSlowness:
    """A size, and its 95 % interval."""

    s_m: float
    lowest_s_m: float
    highest_s_m: float
    root: int = 0
    sense: float = 1.0
    """Negative if the pulse runs towards the root."""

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
        segment = replace(segment, speed_m_s=1 / self.s_m, highest_m_s=1 / self.lowest_s_m)
        if self.highest_s_m - self.lowest_s_m > 2 * _MEASURED_PRECISION * self.s_m:
            return replace(segment, status="imprecise")
        low, high = _PHYSIOLOGICAL_M_S
        plausible = segment.highest_m_s >= low and segment.lowest_m_s <= high
        return replace(segment, status="measured" if plausible else "implausible")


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
    )


def speed_checks(segments: tuple[SegmentSpeed, ...]) -> tuple[Check, ...]:
    measured = [segment for segment in segments if segment.is_mapped]
    bounded = Check.of(
        "speeds_bounded",
        0 < len(measured) == len(segments),
        len(measured),
        _finding(len(measured), len(segments)),
        "A longer scan, or longer segments in --labels, would tell more.",
    )
    if not measured:
        return (bounded,)
    low, high = _PHYSIOLOGICAL_M_S
    odd = sum(segment.status == "implausible" for segment in measured)
    return bounded, Check.of(
        "speed_range",
        not odd,
        odd,
        f"{odd} of {len(measured)} measured speeds lie outside {low:g} to {high:g} m/s.",
        "No artery's pulse is like that. Such a segment may be a vein, CSF or moving tissue, or "
        "the slice times may be wrong.",
    )


def _finding(measured: int, segments: int) -> str:
    if not segments:
        return "No vessel pulsates above the noise, so no speed was measured."
    if not measured:
        return "The speeds are only qualitative: the data cannot bound any of them closely."
    if measured == segments:
        return "The sampling supports the speeds shown, within their 95 % intervals."
    return (
        f"The data cannot bound the speed in {segments - measured} of {segments} segments, which "
        "are left at zero. The sampling supports the other speeds, within their 95 % intervals."
    )
