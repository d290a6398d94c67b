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


def prior_check(prior: MyelinPrior, outside: Bool[np.ndarray, " voxel"]) -> Check:
    where, advice = "under the given prior", "Widen the prior, or use --method regnnls."
    if prior == MyelinPrior():
        where = "in a living brain or cord"
        advice = (
            "The default's prior does not hold for this scan, which may show fixed tissue or a "
            "phantom. Use --method regnnls."
        )
    share = float(outside.mean())
    finding = f"In {share:.0%} of the voxels, the decay is one that is rare {where}."
    return Check.of("prior", share <= _MOST_UNEXPLAINED, share, finding, advice)
