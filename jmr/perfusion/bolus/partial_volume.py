"""Undoing what the tissue around an artery does to its DSC curve.

Blood and tissue add in the signal, not in its logarithm. Once the blood is dark, more tracer
changes little, so the first pass is flattened and the recirculation is not. MTT then reads low.
"""

import numpy as np
from jaxtyping import Float

from jmr.perfusion.bolus.posterior import least_misfit
from jmr.perfusion.bolus.residues import Residues
from jmr.perfusion.sampling import ArterialInput

_HIGHEST_PEAK = 5.0
"""Of −ln(S/S₀) in blood. A higher one is lost in the noise of any scan."""
_TRIALS = 8
_LEAST_IMPROVEMENT = 0.8
"""A correction must shrink the misfit to this share, so that a sound input stays as it is."""


def unmixed_input(
    aif: ArterialInput, tissue: Float[np.ndarray, " frame"]
) -> tuple[ArterialInput, float]:
    """The blood's own curve, and the share of the arterial voxels' signal that is blood's.

    `tissue` is a typical curve of the brain at the input's times. Its tracer is too dilute to be
    flattened, so the share is the one with which the input explains it best.
    """
    drop, tissue_drop = -np.expm1(-aif.concentration), -np.expm1(-tissue)
    least_share = float(((drop - tissue_drop) / (1 - tissue_drop)).max())
    if aif.concentration.max() >= _HIGHEST_PEAK or least_share <= tissue_drop.max():
        return aif, 1.0

    def blood(share: float) -> ArterialInput:
        return ArterialInput(aif.times_s, -np.log1p(-(drop - (1 - share) * tissue_drop) / share))

    peaks = np.linspace(-np.log1p(-least_share), _HIGHEST_PEAK, _TRIALS + 1)
    shares = least_share / -np.expm1(-peaks)  # the first is one
    misfits = [
        least_misfit(tissue, Residues.of(blood(s), aif.times_s), aif.times_s) for s in shares
    ]
    best = int(np.argmin(misfits))
    if misfits[best] >= _LEAST_IMPROVEMENT * misfits[0]:
        return aif, 1.0
    return blood(shares[best]), float(shares[best])
