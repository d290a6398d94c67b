"""Whether a myelin fit explains its echoes, and whether its fractions mean what they say."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from jmr.relax.myelin.transmit import LOWEST_B1
from jmr.scan.checks import Check
from jmr.settings.relax import MyelinSettings

IF_NO_DECAY_FITS = (
    "The series is not a sum of decays. Check that it holds only spin echoes, in the order of "
    "their times."
)
_LARGEST_ECHO_MISS = 0.015
"""Of a voxel's highest echo. In sound scans no echo is missed by more than about half of this."""
_OUTSTANDING = 4.0
"""Times the miss of the typical echo."""
_LEAST_SNR = 10.0
"""Noise alone has about 3."""
_NEAR_CUTOFF = 1.25
"""Within this factor, the next atom that the data could have chosen lies across the cutoff."""
_MOST_NEAR_CUTOFF = 0.005
_MOST_AT_LOWEST_B1 = 0.05


def echo_check(
    measured: Float[np.ndarray, "voxel echo"],
    fitted: Float[np.ndarray, "voxel echo"],
    numbers: Int[np.ndarray, " echo"],
) -> Check:
    """The echo that the fits miss most, in the same sense throughout. `numbers` count from 1."""
    highest = np.abs(measured).max(axis=1, keepdims=True) + 1e-30
    misses = np.abs(np.median((measured - fitted) / highest, axis=0))
    miss, number = float(misses.max()), numbers[misses.argmax()]
    return Check.of(
        "echoes",
        miss <= max(_LARGEST_ECHO_MISS, _OUTSTANDING * float(np.median(misses))),
        miss,
        f"Echo {number} is missed most, by {miss:.1%} of a typical voxel's highest echo.",
        "It stands out, and may be a derived map or spoilt. Leave it out with "
        f"--drop-echoes {number}.",
    )


def signal_check(
    measured: Float[np.ndarray, "voxel echo"], fitted: Float[np.ndarray, "voxel echo"]
) -> Check:
    left = np.sqrt(np.square(measured - fitted).mean(axis=1))
    ratio = float(np.median(np.abs(measured).max(axis=1) / (left + 1e-12)))
    return Check.of(
        "signal",
        ratio >= _LEAST_SNR,
        ratio,
        f"A typical voxel's highest echo is {ratio:.3g} times what the fit leaves.",
        "The fitted voxels may be mostly background. Give a --mask of the tissue.",
    )


def b1_check(estimated: Float[np.ndarray, " voxel"]) -> Check:
    share = float(np.mean(estimated < LOWEST_B1 + 0.01))
    return Check.of(
        "b1_range",
        share <= _MOST_AT_LOWEST_B1,
        share,
        f"In {share:.0%} of the voxels, B1 is at the lowest value that is tried, {LOWEST_B1:.0%}.",
        "The pulses are weaker than the model allows. Give their angle with --refocusing, a slice "
        "profile with --refocusing-width, or a measured map with --b1.",
    )


def cutoff_check(weights: csr_array, t2_ms: np.ndarray, settings: MyelinSettings) -> Check:
    """For the joint methods, whose few atoms decide every voxel at once."""
    cutoff_ms = settings.windows_ms["myelin water"][1]
    totals = abs(weights).sum(axis=0)
    near = np.abs(np.log(t2_ms / cutoff_ms)) < np.log(_NEAR_CUTOFF)
    share = float(totals[near].sum() / (totals.sum() or 1))
    return Check.of(
        "cutoff",
        share <= _MOST_NEAR_CUTOFF,
        share,
        f"Components near the cutoff of {cutoff_ms:g} ms hold {share:.1%} of the magnetisation.",
        "Another seed or mask could move them across it, and every voxel's fraction with them. "
        "Use --method lobes or regnnls.",
    )


def window_check(windows: list[Bool[np.ndarray, " atom"]], settings: MyelinSettings) -> Check:
    counts = [int(window.sum()) for window in windows]
    name, (low_ms, high_ms) = list(settings.windows_ms.items())[int(np.argmin(counts))]
    return Check.of(
        "windows",
        min(counts) > 0,
        min(counts),
        f"{min(counts)} values of T2 in the dictionary lie in the {name} window, {low_ms:g} to "
        f"{high_ms:g} ms.",
        "Its fraction is therefore zero. Widen the window, or --t2-range.",
    )
