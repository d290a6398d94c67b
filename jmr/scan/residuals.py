"""Whether what a fit leaves unexplained is more than noise.

Noise differs from one voxel to the next, and what a model lacks does not. So the difference between
neighbours' residuals measures the noise, with no need for a background or a repeated scan.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from jmr.scan.checks import Check

Voxels = Int[np.ndarray, " voxel"]
"""Places in the list of a mask's voxels."""

_MOST_PAIRS = 4096
_FEWEST_PAIRS = 8
_PAIR_DISTANCE = 2
"""In voxels. Scanners interpolate, so that adjacent voxels share a part of their noise."""
_MOST_NOISE_LEVELS = 2.25
"""Flow, ringing and motion leave up to about 1.6 times the noise in sound scans."""
_NEGLIGIBLE_SHARE = 0.02
"""Of the signal. No model is exact, and a scan with hardly any noise would show that."""


def neighbour_pairs(mask: Bool[np.ndarray, "x y z"]) -> tuple[Voxels, Voxels]:
    """An even sample of the mask's voxels, and for each another that lies close by."""
    axis = int(np.argmax(mask.shape))
    places = np.moveaxis(np.cumsum(mask).reshape(mask.shape) - 1, axis, 0)
    inside = np.moveaxis(mask, axis, 0)
    both = inside[:-_PAIR_DISTANCE] & inside[_PAIR_DISTANCE:]
    stride = np.count_nonzero(both) // _MOST_PAIRS + 1
    return places[:-_PAIR_DISTANCE][both][::stride], places[_PAIR_DISTANCE:][both][::stride]


def outlying(
    residual_norm: Float[np.ndarray, " voxel"], signal_norm: Float[np.ndarray, " voxel"]
) -> Bool[np.ndarray, " voxel"]:
    """The voxels whose residual is far above the typical one, and not negligible."""
    stands_out = residual_norm > _MOST_NOISE_LEVELS * np.median(residual_norm)
    return stands_out & (residual_norm > _NEGLIGIBLE_SHARE * signal_norm)


def residual_checks(
    signals: Float[np.ndarray, "_ volume"],
    fitted: Callable[[Voxels], Float[np.ndarray, "voxel volume"]],
    mask: Bool[np.ndarray, "x y z"],
    advice: str,
    negligible_share: float = _NEGLIGIBLE_SHARE,
) -> tuple[Check, ...]:
    """The typical residual against the noise. Scattered voxels give no noise, and no check."""
    first, second = neighbour_pairs(mask)
    if len(first) < _FEWEST_PAIRS:
        return ()
    own, beside = (signals[voxels] - fitted(voxels) for voxels in (first, second))
    residual = np.linalg.norm(own, axis=1)
    noise = np.linalg.norm(own - beside, axis=1) / np.sqrt(2)
    size = np.linalg.norm(signals[first], axis=1) + 1e-30
    share = float(np.median(residual / size))
    levels = share / max(float(np.median(noise / size)), 1e-6)
    finding = (
        f"The typical residual is {levels:.1f} times the noise, and {share:.1%} of the signal."
    )
    passed = levels <= _MOST_NOISE_LEVELS or share <= negligible_share
    return (Check.of("residual", passed, levels, finding, advice),)
