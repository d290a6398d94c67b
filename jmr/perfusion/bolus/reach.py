"""Where the tracer comes late, and where it does not come at all.

A curve of noise has a Tmax too, and mostly a late one. Fluid and the brain's rim have such curves,
but so may the core of an infarct. What sets the core apart is that it looks like tissue before the
bolus, and lies within tissue that is measurably late.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jmr.scan.voxels import bounding_box, unmask
from jmr.settings.perfusion import LATE_S

_TRACE, _MEASURED = 3.0, 5.0
"""Significances. In white noise, the best of thousands of atoms seldom reaches the first."""
_CERTAIN = 8.0
"""For a late voxel on its own. At the brain's rim, pulsation and motion pass for fainter ones."""
_TISSUE_RANGE = 0.25
"""Of the baseline nearby. Grey and white matter lie within it, and fluid and bone do not."""
_SHADING_WIDTH = 0.1
"""Of the mask's width. A coil's shading changes over more than this, and anatomy over less."""
_SURROUNDINGS = ((0.02, 1.0), (0.06, 0.1))
"""Gaussians, by their share of the mask's width and their weight. The wide one spans a core."""
_SOLID = 0.5
"""A lesion has this weight of late tissue around some voxel. A strip along the rim has not."""
_LEAST_SUPPORT = 0.01
"""The weight that says "not late" everywhere, so that a stray voxel claims no empty region."""


@dataclass(frozen=True)
class Reach:
    """What can be said of each voxel's times."""

    timed: Bool[np.ndarray, " voxel"]
    starved: Bool[np.ndarray, " voxel"]
    """Within a lesion, but with too little tracer to show a delay of its own. These are timed."""
    around_s: Float[np.ndarray, " voxel"]
    """The Tmax of the late tissue around."""


def looks_like_tissue(
    baseline: Float[np.ndarray, " voxel"], mask: Bool[np.ndarray, "x y z"], slice_axis: int
) -> Bool[np.ndarray, " voxel"]:
    """Whether a voxel is about as bright before the bolus as most of those around it."""
    typical = np.median(baseline)
    usual = np.abs(baseline - typical) <= 2 * _TISSUE_RANGE * abs(typical)
    total, weight = (
        _blurred(own, mask, slice_axis, _SHADING_WIDTH) for own in (usual * baseline, usual)
    )
    level = (total + _LEAST_SUPPORT * typical) / (weight + _LEAST_SUPPORT)
    departure = np.abs(baseline - level)
    # A short baseline in CT is noisy. Four median departures are 2.7 deviations.
    return departure <= np.maximum(_TISSUE_RANGE * np.abs(level), 4 * np.median(departure))


def find_reach(
    significance: Float[np.ndarray, " voxel"],
    tmax_s: Float[np.ndarray, " voxel"],
    is_tissue: Bool[np.ndarray, " voxel"],
    mask: Bool[np.ndarray, "x y z"] | None,
    slice_axis: int,
) -> Reach:
    """Without a `mask`, each curve stands alone."""
    has_trace, is_measured, is_late = (
        significance > _TRACE,
        significance > _MEASURED,
        tmax_s > LATE_S,
    )
    if mask is None:
        return Reach(has_trace, np.zeros_like(has_trace), tmax_s)

    def around(values: np.ndarray) -> np.ndarray:
        return np.sum([w * _blurred(values, mask, slice_axis, s) for s, w in _SURROUNDINGS], axis=0)

    # A faint curve is no sign of health, so only a trace of tracer speaks for timely tissue.
    says_late = (is_tissue & is_late) * np.minimum(significance / _MEASURED, 1) ** 2
    for_late, for_timely = around(says_late), around(is_tissue & ~is_late & has_trace)
    mostly_late = for_late > for_timely + _LEAST_SUPPORT
    in_lesion = _joined_to(for_late > _SOLID, mostly_late, mask) & (is_tissue | is_measured)
    return Reach(
        timed=in_lesion | np.where(is_late, is_tissue & (significance > _CERTAIN), has_trace),
        starved=in_lesion & ~has_trace & ~is_late,
        around_s=around(says_late * tmax_s) / np.maximum(for_late, _LEAST_SUPPORT),
    )


def _joined_to(seeds: np.ndarray, region: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The parts of the region that hold a seed."""
    parts = ndimage.label(unmask(region, mask))[0][mask]  # pyright: ignore[reportIndexIssue]
    return np.isin(parts, parts[seeds & region])


def _blurred(values: np.ndarray, mask: np.ndarray, slice_axis: int, share: float) -> np.ndarray:
    """Within the slices, by a Gaussian whose deviation is a share of the mask's width."""
    mask, in_plane = mask[bounding_box(mask)], np.arange(3) != slice_axis
    width = share * np.max(mask.shape * in_plane)
    return ndimage.gaussian_filter(unmask(values, mask), width * in_plane, mode="constant")[mask]
