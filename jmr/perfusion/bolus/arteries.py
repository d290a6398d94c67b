"""Finding the arteries: the voxels through which a clean, strong bolus passes first.

Height alone would choose a sinus, which is large enough to fill its voxels, or an edge that moves.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jmr.errors import InputError
from jmr.perfusion.sampling import ArterialInput, at_common_times, frame_times_s, peak_and_width_s
from jmr.settings.perfusion import ArteryTail

_CANDIDATES = 2000
_MOST_VOXELS = 10
_WIDTHS = np.geomspace(0.25, 1.5, 10)
"""Of the first pass through the tissue. A narrower peak is a jerk of the head."""
_PEAK_LAGS = np.linspace(-1.0, 0.5, 61)
"""After the tissue's peak, in the same widths."""
_RETURNS = (1.5, 2.5, 3.5)
"""After the first pass, in the same widths. The second pass lies among them."""
_TAIL_RANGE = (-0.2, 0.4)
"""Of the peak. Recirculation leaves some tracer behind, but an edge that moved stays moved."""
_HIGHEST_RETURN = 0.6
"""Of the peak, at any time after the first pass. A voxel beside moving bone swings by more."""
_MOST_MISFIT = 0.25
"""Of the curve's deviation from its mean."""
_WORTH_OF_EARLINESS = 8.0
"""The logarithm of the factor by which a peak must be higher to make up for being a width later.
With a width of 8 s, a vein that peaks 3 s late would have to outshine the artery 20 times."""
_LEAST_SCORE = 0.5
"""Of the best voxel's. Fainter ones hold more tissue, which widens their curves."""


@dataclass(frozen=True)
class _FirstPasses:
    """From a gamma variate fitted to each curve. Times are in widths of the tissue's peak."""

    height: Float[np.ndarray, " voxel"]
    centre: Float[np.ndarray, " voxel"]
    tail: Float[np.ndarray, " voxel"]
    swing: Float[np.ndarray, " voxel"]
    misfit: Float[np.ndarray, " voxel"]


def find_arteries(
    curves: Float[np.ndarray, "voxel frame"],
    frame_time_s: float | np.ndarray = 1.0,
    *,
    offsets_s: np.ndarray | None = None,
    tail: ArteryTail = "mean",
) -> Bool[np.ndarray, " voxel"]:
    """Up to ten curves that peak early and high, and have the shape of a bolus.

    `frame_time_s` is the time between frames, or the time of each. `offsets_s` says how long after
    that time each curve's slice was measured. `tail` is what must be low after the first pass.
    """
    times_s = frame_times_s(frame_time_s, curves.shape[1])
    offsets_s = np.zeros(len(curves)) if offsets_s is None else offsets_s
    peak_s, width_s = peak_and_width_s(curves.mean(axis=0), times_s)
    lags = (times_s - peak_s) / width_s

    # What stands above both the start and the end of its curve, while the bolus passes.
    ends = max(len(times_s) // 10, 1)
    level = np.maximum(curves[:, :ends].mean(axis=1), curves[:, -ends:].mean(axis=1))
    rise = curves[:, (lags >= _PEAK_LAGS[0]) & (lags <= _PEAK_LAGS[-1])].max(axis=1) - level
    candidates = np.argsort(rise)[-_CANDIDATES:]
    passes = _first_passes(curves[candidates], lags, tail)
    centre = passes.centre + offsets_s[candidates] / width_s

    rises = passes.height > 0
    if not rises.any():
        raise InputError("No voxel looks like an artery. Give the input function with --aif.")
    returns = rises & (passes.tail > _TAIL_RANGE[0]) & (passes.tail < _TAIL_RANGE[1])
    returns &= (passes.swing < _HIGHEST_RETURN) | (tail == "level")
    eligible = returns if returns.any() else rises
    # A noisy scan may have no clean curve at all. Its cleanest must do.
    eligible &= passes.misfit <= max(_MOST_MISFIT, 1.3 * passes.misfit[eligible].min())
    score = np.where(eligible, passes.height * np.exp(-_WORTH_OF_EARLINESS * centre), 0)
    best = np.argsort(score)[-_MOST_VOXELS:]
    chosen = candidates[best[score[best] >= _LEAST_SCORE * score.max()]]
    return np.isin(np.arange(len(curves)), chosen)


def mean_input(
    curves: Float[np.ndarray, "voxel frame"],
    frame_time_s: float | np.ndarray,
    *,
    offsets_s: np.ndarray | None = None,
    in_signal: bool = False,
) -> ArterialInput:
    """The mean of arterial curves at the frames' times, whenever their slices were measured.

    DSC curves averaged `in_signal` mix as blood and tissue do, which `unmixed_input` needs.
    """
    times_s = frame_times_s(frame_time_s, curves.shape[1])
    offsets_s = np.zeros(len(curves)) if offsets_s is None else offsets_s
    curves = at_common_times(curves, times_s, offsets_s, times_s)
    mean = -np.log(np.exp(-curves).mean(axis=0)) if in_signal else curves.mean(axis=0)
    return ArterialInput(times_s, mean)


def arterial_input(curves: Float[np.ndarray, "voxel frame"]) -> Float[np.ndarray, " frame"]:
    """The mean of the curves that `find_arteries` chooses, for evenly spaced frames."""
    return curves[find_arteries(curves)].mean(axis=0)


def _first_passes(
    curves: Float[np.ndarray, "voxel frame"], lags: Float[np.ndarray, " frame"], tail: ArteryTail
) -> _FirstPasses:
    """Fit a baseline, a gamma variate, the level that this leaves, and a second pass."""
    peaks, widths = (grid.ravel() for grid in np.meshgrid(_PEAK_LAGS, _WIDTHS))
    # A gamma variate of the third power is 1.38 times as wide as its rise is long.
    rises = widths / 1.38
    phase = np.clip(1 + (lags - peaks[:, None]) / rises[:, None], 0, 50)
    first_pass = phase**3 * np.exp(3 - 3 * phase)
    left_behind = np.clip(phase - 2, 0, 1)
    returning = (left_behind * np.exp(-np.square(lags - peaks[:, None] - lag)) for lag in _RETURNS)
    designs = np.stack([first_pass, left_behind, *returning], axis=-1)
    bases, triangles = np.linalg.qr(designs - designs.mean(axis=1, keepdims=True))

    centred = curves - curves.mean(axis=1, keepdims=True)
    shares = np.tensordot(centred, bases, (1, 1))
    explained = np.square(shares).sum(axis=-1)
    best, rows = explained.argmax(axis=1), np.arange(len(curves))
    amounts = np.einsum(
        "vij,vj->vi", np.linalg.pinv(triangles[best], rcond=1e-3), shares[rows, best]
    )
    # The level and the second pass can stand in for each other, so only their sum is known.
    later = np.einsum("vfi,vi->vf", designs[best, :, 1:], amounts[:, 1:])
    mean = later.sum(axis=1) / (left_behind[best].sum(axis=1) + 1e-9)
    height, level = amounts[:, 0], mean if tail == "mean" else amounts[:, 1]
    unexplained = 1 - explained[rows, best] / (np.square(centred, dtype=float).sum(axis=1) + 1e-300)
    return _FirstPasses(
        height=height,
        centre=peaks[best] + rises[best] / 3,
        tail=level / np.where(height > 0, height, np.inf),
        swing=np.abs(later).max(axis=1) / np.where(height > 0, height, np.inf),
        misfit=np.sqrt(np.maximum(unexplained, 0)),
    )
