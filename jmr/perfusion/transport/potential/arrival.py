"""Local arrival of a bolus: s = f·a(t − δ), with a flow f and a delay δ in each voxel.

Without transport a voxel then follows dC/dt = s − kC, which is the conventional model with an
exponential residue. Fitting that in each voxel gives a start for f, δ and k.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jmr.gaps import filled_from_nearest
from jmr.numerics.compute.block_sizes import HOST_VECTORS
from jmr.perfusion.sampling import ArterialInput, time_stretch
from jmr.perfusion.transport.series import Series

_SUBSAMPLES = 8
_CLEARANCES_PER_S = 1 / np.geomspace(1.5, 30, 16)
_DELAYS_S = np.r_[-3:6:0.25, 6:20:0.5]
_FASTEST_CLEARANCE = 4.0  # per frame
_ODD_MISFIT = 2.0
"""Times the typical variance. A voxel beyond it, such as a vessel, counts less in proportion."""


@dataclass(frozen=True)
class Arrival:
    """In the series' units, on its flattened grid."""

    courses: Float[np.ndarray, "2 interval voxel"]
    """The mean of the delayed input between each frame and the next; and its change with the delay,
    with which the fit can still shift it."""
    flows: Float[np.ndarray, "2 voxel"]
    """The factors on the two."""
    clearance: Float[np.ndarray, "x y z"]
    responses: Float[np.ndarray, "2 voxel"]
    """The sums of squares of the curves that factors of one give."""
    trust: Float[np.ndarray, " voxel"]
    """From 0 to 1, each voxel's weight in the misfit."""
    misfit: float


def fit_arrival(
    series: Series, aif: ArterialInput, times_s: Float[np.ndarray, " frame"]
) -> Arrival:
    """`times_s` are the series' frames on the input's clock."""
    gaps_s, inside = np.diff(times_s), series.interior.ravel()
    stretch = time_stretch(times_s)
    within_s = times_s[:-1, None] + gaps_s[:, None] * (np.arange(_SUBSAMPLES) + 0.5) / _SUBSAMPLES
    courses = aif.at(within_s - stretch * _DELAYS_S[:, None, None]).mean(axis=-1)
    courses /= np.abs(courses).max() + 1e-300
    rates = np.minimum(_CLEARANCES_PER_S / stretch * gaps_s.max(), _FASTEST_CLEARANCE)
    counted = ~series.held_out[1:]
    courses = np.stack([courses, np.gradient(courses, _DELAYS_S, axis=0)])
    responses = np.stack(
        [_responses(own, rates, series.durations)[..., counted] for own in courses]
    )
    squares = np.square(responses).sum(axis=-1)
    squares = np.maximum(squares, 1e-4 * squares.max() + 1e-30)
    atoms = (responses[0] / np.sqrt(squares[0])[..., None]).astype(np.float32)

    curves = series.flat[1:][counted][:, inside].T
    blocks = np.split(curves, range(HOST_VECTORS, len(curves), HOST_VECTORS))
    matches = (np.tensordot(block, atoms, (1, 2)) for block in blocks)
    bests = [(own.max(axis=-1), own.argmax(axis=-1)) for own in matches]
    match, delay = (np.concatenate(parts) for parts in zip(*bests, strict=True))

    rungs = _smooth_rungs(match.argmax(axis=1), series.interior)
    rung, rows = rungs.ravel()[inside], np.arange(len(curves))
    match, delay = np.maximum(match[rows, rung], 0), delay[rows, rung]
    variance = np.maximum(np.square(curves).sum(axis=1) - match**2, 0) / counted.sum() + 1e-6
    trust = np.minimum(_ODD_MISFIT * np.median(variance) / variance, 1)

    def on_grid(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((*values.shape[:-1], len(inside)), np.float32)
        whole[..., inside] = values
        return whole

    return Arrival(
        courses=on_grid(courses[:, delay].swapaxes(1, 2)),
        flows=on_grid(np.stack([match / np.sqrt(squares[0, rung, delay]), 0 * match])),
        clearance=rates[rungs],
        responses=on_grid(squares[:, rung, delay]),
        trust=on_grid(trust),
        misfit=float(np.sqrt(np.average(variance, weights=trust))),
    )


def _responses(
    courses: Float[np.ndarray, "delay interval"],
    rates: Float[np.ndarray, " rate"],
    durations: Float[np.ndarray, " interval"],
) -> Float[np.ndarray, "rate delay interval"]:
    """The concentration at the end of each interval, from none at the start."""
    ends, level = [], 0.0
    for course, duration in zip(courses.T, durations, strict=True):
        kept = np.exp(-rates[:, None] * duration)
        level = kept * level + course * (1 - kept) / rates[:, None]
        ends.append(level)
    return np.stack(ends, axis=-1)


def _smooth_rungs(rungs: np.ndarray, interior: np.ndarray) -> np.ndarray:
    """The local median of the voxels' own clearances, carried on beyond the interior."""
    volume = np.zeros(interior.shape, np.uint8)
    volume[interior] = rungs
    return ndimage.median_filter(filled_from_nearest(volume, interior), 3)
