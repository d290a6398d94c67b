"""Whether a dictionary suits a fingerprinting scan."""

import numpy as np
from jaxtyping import Float

from jmr.scan.checks import Check

_POOR_FIT = 0.3  # of the signal, beyond what noise explains
_MOSTLY_UNEXPLAINED = 0.8  # with the noise and the aliasing, which alone leave less
_FOREIGN_BASIS = 0.25  # of an atom; five of its own singular vectors miss about 0.05
_B1_GAP = 0.05
_UNSURE_B1 = 0.2  # of the voxels; the smoothing overrules fewer

PerVoxel = Float[np.ndarray, " voxel"]


def residual_check(inside: PerVoxel, whole: PerVoxel) -> Check:
    """From each voxel's relative residual within the dictionary's span, and over all frames."""
    typical, overall = float(np.median(inside)), float(np.median(whole))
    share = overall if overall > _MOSTLY_UNEXPLAINED else typical
    passed = typical <= _POOR_FIT and overall <= _MOSTLY_UNEXPLAINED
    return Check.of(
        "residual",
        passed,
        share,
        f"The dictionary leaves {share:.0%} of a typical signal unexplained.",
        "It fits poorly. Check the sequence and the inversion time.",
    )


def b1_check(measured: PerVoxel, used: PerVoxel) -> Check:
    share = float(np.mean(np.abs(used - measured) > _B1_GAP))
    return Check.of(
        "b1_range",
        share <= 0.01,
        share,
        f"In {share:.0%} of the voxels, the dictionary has no B1 within 5 % of the map's.",
        "Their T2 is biased. Use a dictionary with a wider --b1-range or a finer --b1-step.",
    )


def b1_estimate_check(
    smooth: PerVoxel, local: PerVoxel, levels: Float[np.ndarray, " level"]
) -> Check:
    is_at_limit = np.isclose(local, levels.min()) | np.isclose(local, levels.max())
    share = float(np.mean(is_at_limit | (np.abs(local - smooth) > 2 * _B1_GAP)))
    return Check.of(
        "b1_estimate",
        share <= _UNSURE_B1,
        share,
        f"In {share:.0%} of the voxels, the local B1 is at a limit or 10 % off the smooth map.",
        "Widen --b1-range, or give a measured map with --b1.",
    )


def basis_check(kept: PerVoxel) -> Check:
    """From the share of each voxel's best atom that lies in the basis, by its norm.

    A few coefficients fit many a wrong sequence, but the basis was made for the right one.
    """
    share = float(np.sqrt(max(1 - np.median(kept) ** 2, 0)))
    return Check.of(
        "basis",
        share <= _FOREIGN_BASIS,
        share,
        f"The basis misses {share:.0%} of a typical voxel's simulated signal.",
        "It does not belong to this sequence. Check both, and the inversion time.",
    )
