"""Where the waves run, and what the image would show there without them.

A vessel is where the signal changes. A slow wave's crests hardly do, and would cut it into pieces.
They are recognised by their contrast with the tissue around them or, where the tissue is too
uneven for that, by lying between a rising and a falling flank.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jmr.gaps import filled_from_nearest
from jmr.pulse.fluctuation import exceeds_noise
from jmr.pulse.neighbourhoods import (
    NEIGHBOURS,
    box_sum,
    continue_image,
    gather,
    without_specks,
)
from jmr.pulse.pooling import pool_within
from jmr.scan.foreground import dilated

_CREST_REACH = 4
_SMALLEST_VESSEL = 6
_WALK_STEPS = (4, 6, 14)
_OPEN_SHARE = 0.3


@dataclass(frozen=True)
class Vessels:
    """`tissue` is the static image, continued smoothly through the vessels."""

    inside: Bool[np.ndarray, "x y z"]
    tissue: Float[np.ndarray, "x y z"]


def find_vessels(
    series: Float[np.ndarray, "x y z frame"],
    noise: Float[np.ndarray, "x y z"],
    mask: Bool[np.ndarray, "x y z"],
) -> Vessels:
    """The vessels within `mask`."""
    frames, mean = series.shape[3], series.mean(axis=-1, dtype=np.float64)
    ramp = np.arange(frames) - (frames - 1) / 2
    trend = mask * (series @ ramp) / (np.linalg.norm(ramp) * noise)  # in standard errors
    changing = np.zeros_like(mask)
    changing[mask] = exceeds_noise(series[mask], noise[mask])
    changing &= box_sum(changing, 5) > 2.5  # false alarms come alone
    crests = _between_flanks(trend, dilated(changing, 2) & mask & ~changing)
    faint = _faint_flanks(trend)
    # A crest of amplitude A bends by (2·mean square rate)/A. Had that shown, it would be changing.
    square_rate = _mean_around(np.square(trend * noise), changing) / np.sum(ramp**2)
    bend = square_rate * np.linalg.norm(ramp**2 - np.mean(ramp**2)) / noise

    inside = changing | crests
    tissue, unevenness = np.zeros(mask.shape), np.full(mask.shape, np.inf)
    for _ in range(2):  # crests that the first round finds no longer pass for tissue in the second
        near = dilated(inside | faint, _CREST_REACH) & mask
        tissue, unevenness = continue_image(mean, ~(inside | faint), near)
        contrast = np.where(np.isfinite(unevenness), mean - tissue, 0)
        amplitude = np.sqrt(2 * _mean_around(np.square(contrast), inside | faint))
        scatter = np.maximum(unevenness, noise / np.sqrt(frames))
        clear = amplitude > 10 * scatter
        stands_out = clear & (np.abs(contrast) > np.maximum(0.3 * amplitude, 5 * scatter))
        stands_out &= bend < 8 * amplitude
        inside = changing | (crests & (stands_out | ~clear))
        inside |= faint & clear & (box_sum(stands_out, 3) > 1.5)
        inside = _grown(inside, stands_out, contrast, trend)
    inside = without_specks(inside, _SMALLEST_VESSEL)
    if np.isfinite(unevenness).any():  # deep in a wide region, the nearest estimate stands in
        tissue = filled_from_nearest(tissue, ~np.isinf(unevenness))
    return Vessels(inside, tissue)


def _between_flanks(trend: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Candidates where the trend passes evenly through zero along a line. At a wall it jumps."""
    along, voxels = np.arange(-2, 3), np.argwhere(candidates)
    found = np.zeros(len(voxels), bool)
    for direction in NEIGHBOURS[:13]:
        line = gather(trend, voxels, along[:, None] * direction)
        rise = line @ along / 10
        misfit = 5 * np.var(line - rise[:, None] * along, axis=1)
        flanks = np.minimum(-line[:, 0] * np.sign(rise), line[:, -1] * np.sign(rise))
        found |= (flanks > 3.5) & (misfit < 6 + 0.2 * rise**2)
    crests = np.zeros_like(candidates)
    crests[candidates] = found
    return crests


def _faint_flanks(trend: np.ndarray) -> np.ndarray:
    """Voxels with a trend that is significant only together with that of their neighbours."""
    shared = box_sum(trend, 3) / np.sqrt(27)
    all_faint = ndimage.maximum_filter(np.abs(trend), 3) < 6
    return all_faint & (np.abs(shared) > 4) & (trend * np.sign(shared) > 2)


def _grown(
    inside: np.ndarray, candidates: np.ndarray, contrast: np.ndarray, trend: np.ndarray
) -> np.ndarray:
    """Add candidates that continue a neighbour in the vessel, where that is nearing a crest."""
    inside = inside.copy()
    peak_trend = np.sqrt(2 * _mean_around(np.square(trend), inside))
    nearing = np.abs(trend) < np.maximum(0.7 * peak_trend, 6)
    voxels = np.argwhere(candidates & ~inside)
    own = contrast[tuple(voxels.T)][:, None]
    alike = np.abs(gather(contrast, voxels, NEIGHBOURS) - own) < 0.35 * np.abs(own)
    for _ in range(_CREST_REACH):
        joins = (alike & gather(inside & nearing, voxels, NEIGHBOURS)).any(axis=1)
        inside[tuple(voxels[joins].T)] = True
    return inside


def _mean_around(values: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The mean over the vessels within a crest's reach."""
    width = 2 * _CREST_REACH + 1
    return np.maximum(box_sum(values * inside, width), 0) / np.maximum(box_sum(inside, width), 0.5)


def open_directions(
    inside: Bool[np.ndarray, "x y z"], voxel_size_mm: Float[np.ndarray, "3"]
) -> Float[np.ndarray, "voxel 3 3"]:
    """For each voxel, the projector onto the directions in which its vessel goes on.

    These are the long axes of a random walk's spread: one in a tube, three in a large region. Of
    a few lengths of walk the most slender spread counts, which beside a junction is a short one's.
    """
    position = np.argwhere(inside) - (np.array(inside.shape) - 1) / 2
    rows, columns = np.triu_indices(3)
    moments, spreads = np.hstack([position, position[:, rows] * position[:, columns]]), []
    for steps in _WALK_STEPS:
        moments = pool_within(moments, inside, steps)
        spreads.append(np.zeros((len(position), 3, 3)))
        spreads[-1][:, rows, columns] = moments[:, 3:] - moments[:, rows] * moments[:, columns]
    variances, axes = np.linalg.eigh(np.array(spreads), UPLO="U")
    shares = variances[..., ::-1] / variances[..., 2:]
    # The offset lets the longest walk win in a single row of voxels, where all shares are zero.
    breadth = shares[..., 1] + 0.05 / variances[..., 2]
    chosen = breadth.argmin(axis=0), np.arange(len(position))
    is_open = shares[chosen] > _OPEN_SHARE
    axes = np.linalg.qr(voxel_size_mm[:, None] * axes[chosen][..., ::-1])[0] * is_open[:, None]
    return axes @ axes.transpose(0, 2, 1)
