"""Whether a scan is one that the prior describes."""

import numpy as np
from jaxtyping import Float

from jmr.relax.myelin.lobes.prior import MyelinPrior
from jmr.scan.checks import Check

_RARE_DISTANCE = 10.0
_RARE_MYELIN, _RARE_OEDEMA = 22 / 26, 40 / 60  # of the prior's most: 22 and 40 % by default
_MOST_RARE = 0.35
"""A measured adult brain has half as many such voxels, and a measured cord twice as many."""


def prior_check(
    prior: MyelinPrior,
    distance: Float[np.ndarray, " voxel"],
    myelin: Float[np.ndarray, " voxel"],
    oedema: Float[np.ndarray, " voxel"],
) -> Check:
    """Counts the voxels that no class fits well, or that lie where the prior thins out."""
    rare = distance > _RARE_DISTANCE
    rare |= myelin > _RARE_MYELIN * prior.most_myelin
    rare |= oedema > _RARE_OEDEMA * prior.most_oedema
    where, advice = "under the given prior", "Widen the prior, or use --method regnnls."
    if prior == MyelinPrior():
        where = "in an adult brain"
        advice = (
            "The default's prior does not hold for this scan, which may show an infant, a cord, "
            "fixed tissue or a phantom. Use --method regnnls."
        )
    share = float(rare.mean())
    finding = f"In {share:.0%} of the voxels, the decay is one that is rare {where}."
    return Check.of("prior", share <= _MOST_RARE, share, finding, advice)
