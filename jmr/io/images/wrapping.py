"""Unsigned whole numbers that were stored as signed ones, so that the brightest turned negative."""

import numpy as np
from jaxtyping import Bool, Float

_BITS = (8, 16)
_ROUNDING = 0.05  # of a stored number that is recovered from its scaled value in float32
_SAMPLED_VALUES = 200_000
_LONGEST_GAP = 100  # steps, which the shortest gap still counts without fail
_NEAR_ZERO = 1 / 8
"""Of the signed range's half. In 16 bits, CT's air and padding and a scanner's phase lie within."""
_MOST_NEAR_ZERO = 0.25
"""Of the values just above zero, or far below it. Signed data have as many just below as above."""
_LEAST_MENDED_STEPS = 0.7
"""Of the steps across the sign. A phase that fills the range has half of them."""
_MOST_WRAPPED = 0.45
"""Of all values. More are negative if the signs alternate, or if an intercept was lost."""

Stored = Float[np.ndarray, "x y z volume"]


def applied_slope(values: Stored) -> float:
    """The step of which the values are whole multiples, if a converter has applied their slope."""
    sample = values.ravel("K")[:: values.size // _SAMPLED_VALUES + 1]
    gaps = np.diff(np.unique(sample[np.isfinite(sample) & (sample >= 0)]).astype(np.float64))
    if not gaps.size or np.all(gaps == np.rint(gaps)):
        return 1.0
    # One gap has too few digits. Over a run of short ones, the roundings cancel.
    gaps = gaps[gaps < _LONGEST_GAP * gaps.min()]
    return float(gaps.sum() / np.rint(gaps / gaps.min()).sum())


def wrapped_bits(stored: Stored) -> int | None:
    """The width at which these numbers wrapped around, if that is beyond doubt.

    Wrapped values lie far below zero, beside large positive ones. True negatives join the positive
    values at zero, and padding never changes.
    """
    lowest, highest = np.fmin.reduce(stored, axis=None), np.fmax.reduce(stored, axis=None)
    reach = max(-lowest, highest + 1) - _ROUNDING
    bits = next((bits for bits in _BITS if reach <= 2 ** (bits - 1)), None)
    if bits is None or not lowest < -_NEAR_ZERO * (half := 2 ** (bits - 1)):
        return None
    whole = np.rint(stored)
    if np.any(np.abs(stored - whole) > _ROUNDING):
        return None
    negative = whole < 0
    if negative.mean() > _MOST_WRAPPED:
        return None
    is_padding = (whole == -half) | (whole == whole[..., :1]).all(axis=-1, keepdims=True)
    if np.count_nonzero(negative & is_padding) > np.count_nonzero(negative) / 2:
        return None
    if _passes_through_zero(whole, _NEAR_ZERO * half):
        return None
    mended = max(_mended_share(whole, negative, axis, half) for axis in range(4))
    return bits if mended > _LEAST_MENDED_STEPS else None


def _passes_through_zero(whole: Stored, near: float) -> bool:
    far_below = np.count_nonzero(whole < -near)
    # A scanner's ceiling wraps to −1.
    just_below = np.count_nonzero(whole < -1) - far_below
    just_above = np.count_nonzero((whole > 1) & (whole <= near))
    allowed = _MOST_NEAR_ZERO * min(far_below, max(just_above, far_below / 100))
    return bool(just_below > allowed)


def _mended_share(
    whole: Stored, negative: Bool[np.ndarray, "x y z volume"], axis: int, half: int
) -> float:
    """Of the steps between a negative value and a positive one, those that unwrapping shortens."""
    whole, negative = np.moveaxis(whole, axis, 0), np.moveaxis(negative, axis, 0)
    crosses = negative[1:] != negative[:-1]
    steps = np.abs(whole[1:][crosses] - whole[:-1][crosses])
    return np.count_nonzero(steps > half) / max(np.count_nonzero(np.isfinite(steps)), 1)
