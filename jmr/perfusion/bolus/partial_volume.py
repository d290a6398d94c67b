"""Undoing what the tissue around an artery does to its DSC curve.

Blood and tissue add in the signal, not in its logarithm. Once the blood is dark, more tracer
changes little, so the first pass is flattened and the recirculation is not. MTT then reads low.
"""

import numpy as np
from jaxtyping import Float
from scipy import optimize

from jmr.perfusion.bolus.posterior import least_misfit
from jmr.perfusion.bolus.residues import Residues
from jmr.perfusion.sampling import ArterialInput

_HIGHEST_PEAK = 6.0  # of −ln(S/S₀) in blood
_TRIALS = 9
_LEAST_NOISE = 0.005  # of the baseline signal; no artery follows a gamma variate more closely
_DARK = 0.7
"""From this concentration on the blood's signal says little, and a gamma variate takes over."""
_LEAST_IMPROVEMENT = 0.008
"""A correction must shrink the relative misfit by this, so that a sound input stays as it is."""
_GREY_QUANTILES = (0.6, 0.95)
"""Of the early enhancement: above white matter and lesions, and below the vessels."""


def unmixed_input(
    aif: ArterialInput, curves: Float[np.ndarray, "voxel frame"]
) -> tuple[ArterialInput, float]:
    """The blood's own curve, and the share of the arterial voxels' signal that is blood's.

    `curves` are a sample of the brain's, at the input's times. Their tracer is too dilute to be
    flattened. So the blood's peak is taken to be the one with which it explains grey matter best.
    """
    peak, typical = float(aif.concentration.max()), np.median(curves, axis=0)
    first_pass = _first_pass(aif.concentration)
    if not _DARK < peak < _HIGHEST_PEAK or len(first_pass) < 5:
        return aif, 1.0
    heights = np.geomspace(peak, _HIGHEST_PEAK, _TRIALS + 1)[1:]
    fits = [_blood(aif, typical, first_pass, height) for height in (peak, *heights)]
    # A peak that is not flat rules out much flattening, whatever the tissue would prefer.
    noise = np.exp(-aif.concentration[: first_pass[0] + 1]).std() + _LEAST_NOISE
    allowed = min(squares for _, _, squares in fits) + (3 * noise) ** 2
    trials = [(aif, 1.0)]
    trials += [(blood, share) for blood, share, squares in fits[1:] if squares <= allowed]
    grey, times_s = _grey_matter(curves, int(typical.argmax())), aif.times_s
    misfits = [least_misfit(grey, Residues.of(blood, times_s), times_s) for blood, _ in trials]
    best = int(np.argmin(misfits))
    return trials[best if misfits[best] < misfits[0] - _LEAST_IMPROVEMENT else 0]


def _first_pass(curve: np.ndarray) -> np.ndarray:
    """The frames from before the rise until the second pass would matter."""
    peak = int(curve.argmax())
    first = peak - int(np.argmax(curve[peak::-1] < 0.15 * curve[peak]))
    last = peak + int(np.argmax(curve[peak:] < 0.4 * curve[peak]))
    return np.arange(max(first - 1, 0), last + 1) if first < peak < last else np.arange(0)


def _grey_matter(curves: np.ndarray, peak_frame: int) -> np.ndarray:
    early = curves[:, max(peak_frame - 2, 0) : peak_frame + 1].sum(axis=1)
    low, high = np.quantile(early, _GREY_QUANTILES, method="nearest")
    return np.median(curves[(early >= low) & (early <= high)], axis=0)


def _blood(
    aif: ArterialInput, tissue: np.ndarray, first_pass: np.ndarray, height: float
) -> tuple[ArterialInput, float, float]:
    """The curve and the share of blood that would give the input, if the blood peaked so high.

    Also the sum of squares by which they miss its first pass.
    """
    times_s, tissue_signal = aif.times_s, np.exp(-tissue)
    signal = np.exp(-aif.concentration)

    def gamma_variate(peak_s: float, rise_s: float, power: float) -> np.ndarray:
        phase = np.maximum(1 + (times_s - peak_s) / rise_s, 1e-6)
        return height * np.exp(power * (np.log(phase) + 1 - phase))

    def misses(unknowns: np.ndarray) -> np.ndarray:
        share, *course = unknowns
        mixed = share * np.exp(-gamma_variate(*course)) + (1 - share) * tissue_signal
        return (mixed - signal)[first_pass]

    peak_s = times_s[signal.argmin()]
    rise_s = peak_s - times_s[first_pass[0]]
    limits = ([0.05, -np.inf, rise_s / 10, 1], [1, np.inf, np.inf, 10])
    fit = optimize.least_squares(misses, [0.9, peak_s, rise_s, 3], bounds=limits)
    share, *course = fit.x
    fitted = gamma_variate(*course)
    measured = -np.log(np.maximum((signal - (1 - share) * tissue_signal) / share, 1e-3))
    darkness = np.clip(fitted - _DARK, 0, 1)
    blood = ArterialInput(times_s, darkness * fitted + (1 - darkness) * measured)
    return blood, float(share), float(2 * fit.cost)
