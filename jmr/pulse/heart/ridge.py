"""The likeliest course of a rate through a spectrogram, by Viterbi's algorithm."""

import numpy as np
from jaxtyping import Complex, Float
from scipy import ndimage

from jmr.pulse.heart.clock import Phase

_RATES_HZ = np.arange(0.55, 3.1, 0.05)  # 33 to 183 a minute, finer than the window resolves
_WINDOW_S = 1.5  # a few beats; it resolves 0.1 Hz, and still follows the rate as it changes
_CHANGE_HZ = 0.1
"""Such a change within a second costs as much as half a second of the rhythm gains."""


def along_ridge(
    readings: Complex[np.ndarray, "slice frame"], times_s: Float[np.ndarray, "slice frame"]
) -> Phase:
    """A phase with the rate of the `readings`, second by second, but not yet in step with them."""
    second, spectra = np.rint(times_s).astype(int).ravel(), []
    for rate_hz in _RATES_HZ:
        slow = (readings * np.exp(-2j * np.pi * rate_hz * times_s)).ravel()
        sums = np.bincount(second, np.real(slow)) + 1j * np.bincount(second, np.imag(slow))
        spectra.append(np.abs(ndimage.gaussian_filter1d(sums, _WINDOW_S, mode="constant")))
    gains = np.transpose(spectra) / (np.median(np.max(spectra, axis=0)) + 1e-30)
    costs = np.square(np.subtract.outer(_RATES_HZ, _RATES_HZ) / _CHANGE_HZ) / 2

    total, came_from = gains[0], []
    for gain in gains[1:]:
        came_from.append((total - costs).argmax(axis=1))
        total = gain + (total - costs).max(axis=1)
    path = [total.argmax()]
    for previous in reversed(came_from):
        path.append(previous[path[-1]])
    turns = np.cumsum([0, *_RATES_HZ[path[::-1]]])
    return 2 * np.pi * np.interp(times_s, np.arange(len(turns)) - 0.5, turns)
