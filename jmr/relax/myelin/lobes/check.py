"""Which voxels the prior does not describe, and whether a scan has too many of them."""

import numpy as np
from jaxtyping import Bool, Float

from jmr.relax.myelin.lobes.prior import TRACE_OF_CSF, MyelinPrior
from jmr.scan.checks import Check

_RARE_DISTANCE = 20.0  # noise alone passes this once in 800 voxels: a chi-square of five degrees
_MOST_MYELIN = 0.6  # of the water outside CSF. A cord, which has the most, reaches a half
_RICHEST_TISSUE = 0.99  # a quantile, since the very highest fractions are outliers themselves
_SLIGHT_EXCESS = 0.02  # of all water: the fraction's usual error, which is all that pure CSF has
_MOST_UNEXPLAINED = 0.35
"""A measured brain has a tenth as many such voxels, and simulated fixed tissue nearly only such."""
_MOSTLY_CSF = 0.8

_SHORT_T2_MS = 55.0
"""Of tissue water. Liver, muscle and cartilage lie below this, and a brain does only at 7 T."""
_WIDEST_T2_RATIO, _LONG_T2_QUANTILE = 1.6, 0.85
"""At any field, grey and white matter are closer than this. Fat or kidney beside muscle is not."""
_LEAST_MYELIN, _SHORTEST_GREY_T2_MS = 0.04, 52.0
"""What has a shorter T2 in a brain is white matter or holds iron, and shows more myelin water."""
_MOST_FOREIGN = 0.25
"""The slice of a whole head, with its scalp, has a quarter as many such voxels."""


def outside_the_prior(
    distance: Float[np.ndarray, " voxel"],
    myelin: Float[np.ndarray, " voxel"],
    csf: Float[np.ndarray, " voxel"],
) -> Bool[np.ndarray, " voxel"]:
    """The voxels that no class fits, or only with more myelin water than their tissue can hold.

    Beside CSF, dura and bone pass for myelin water. There the limit is what solid tissue reaches.
    """
    solid = csf <= TRACE_OF_CSF
    richest = np.quantile(myelin[solid], _RICHEST_TISSUE) if solid.any() else _MOST_MYELIN
    limit = np.where(solid, _MOST_MYELIN, min(richest, _MOST_MYELIN)) * (1 - csf)
    return (distance > _RARE_DISTANCE) | (myelin > limit + _SLIGHT_EXCESS)


def prior_check(
    prior: MyelinPrior,
    outside: Bool[np.ndarray, " voxel"],
    myelin: Float[np.ndarray, " voxel"],
    csf: Float[np.ndarray, " voxel"],
    tissue_t2_ms: Float[np.ndarray, " voxel"],
) -> Check:
    """Of the voxels one by one and, under the default prior, of what they are together."""
    is_default = prior == MyelinPrior()
    where, advice = "under the given prior", "Widen the prior, or use --method regnnls."
    if is_default:
        where = "in a living brain or cord"
        advice = (
            "The default's prior does not hold for this scan, which may show another organ, fixed "
            "tissue or a phantom. Use --method regnnls."
        )
    # Water fits any prior, and must not outvote what it surrounds.
    if not (tissue := csf < _MOSTLY_CSF).any():
        return Check.of("prior", False, 1.0, "Every voxel holds mostly free water.", advice)
    share = max(outside.mean(), outside[tissue].mean())
    foreign = _of_another_organ(myelin[tissue], tissue_t2_ms[tissue]).mean()
    if is_default and foreign > _MOST_FOREIGN and share <= _MOST_UNEXPLAINED:
        finding = f"In {foreign:.0%} of the tissue, the T2 is as short as in liver or muscle."
        return Check.of("prior", False, foreign, finding, advice)
    finding = f"In {share:.0%} of the tissue, the decay is one that is rare {where}."
    return Check.of("prior", share <= _MOST_UNEXPLAINED, share, finding, advice)


def _of_another_organ(
    myelin: Float[np.ndarray, " voxel"], t2_ms: Float[np.ndarray, " voxel"]
) -> Bool[np.ndarray, " voxel"]:
    """A short T2 that neither myelin explains, nor a field that shortens it in all tissues."""
    long_ms = np.quantile(t2_ms, _LONG_T2_QUANTILE)
    stands_apart = t2_ms < min(_SHORT_T2_MS, long_ms / _WIDEST_T2_RATIO)
    lacks_myelin = (t2_ms < _SHORTEST_GREY_T2_MS) & (myelin < _LEAST_MYELIN)
    return stands_apart | lacks_myelin | (t2_ms < MyelinPrior().tissue_t2_ms[0])
