"""Whether a series holds magnitudes: no phase, nothing far below zero, and no ceiling.

Magnitudes start at zero and thin out towards their largest value. A phase lies on a circle, so it
fills its range up to both ends, and neighbours jump from one end to the other.
"""

import numpy as np
from jaxtyping import Bool, Float, Inexact

from jmr.scan.checks import Check

Values = Float[np.ndarray, "voxel volume"]
Volumes = Bool[np.ndarray, " volume"]

_SAMPLED_VALUES = 200_000
_FEWEST_VOXELS, _MOST_VOXELS = 1000, 4000
_BINS = 16
_FEWEST_AT_AN_END = 20
"""Values in the first and in the last bin. The tail of any noise puts a few there."""
_LEAST_AT_AN_END = 0.005
"""Of a volume. Noise in a tenth of a phase image puts more than this into each bin."""
_MOST_UNEQUAL_ENDS = 4.0
_RANGE_TOLERANCE = 0.05
_FULL_TURNS = np.array([2 * np.pi, 2000 * np.pi, 360, 3600, *2.0 ** np.arange(8, 17)])
"""In the units of a phase that counts from zero. Magnitudes may end anywhere."""
_TURN_TOLERANCE = 0.015
_WRAP = 0.8
"""Of the range: a step between neighbours that is a short one on the circle."""
_LEAST_WRAPS = 0.002
_MOST_NEGATIVE_POWER = 0.05
"""Of a volume's. The undershoot of interpolation has far less."""
_UNDERSHOOT = 1e-4
"""Of the power."""
_LEAST_COHERENCE = 0.85
"""How often a negative value has a negative neighbour. In interpolated noise that is 0.7."""
_MOST_CAPPED = 0.02
"""Of the voxels. Fat and vessels, which a sound scan may cap, are fewer."""
_CEILING_ROUNDING = 1e-4
"""Files that were scaled to 16 bits one by one agree on a ceiling to this share."""
_NEAR_CEILING = 0.9
"""Values that were cut off have neighbours in size above this share of the ceiling."""
_MOST_TIES = 0.3
"""Of the bright neighbours. Whole numbers tie less often if their noise exceeds one."""
_LEAST_ROUGHNESS = 0.1
"""The share of values above or below both neighbours: 2/3 in noise, and 0.2 in a smoothed scan."""


def value_checks(
    series: Inexact[np.ndarray, "x y z volume"],
    mask: Bool[np.ndarray, "x y z"],
    *,
    signed: bool = False,
) -> tuple[Check, ...]:
    """Tests of a sample of the voxels for phase images and for values capped at a ceiling.

    A `signed` series, such as CT, concentrations or real fingerprints, may lie far below zero.
    A complex one gets no check.
    """
    if np.iscomplexobj(series) or not mask.any():
        return ()
    inside = _sampled_rows(series, mask)
    # The noise around the object shows a phase best.
    is_phase = _phase_volumes(_sampled_rows(series, np.ones_like(mask)))
    is_negative = np.zeros_like(is_phase) if signed else _negative_volumes(inside)
    magnitudes = _magnitudes_check(is_phase, is_negative)
    return (magnitudes, _ceiling_check(inside)) if magnitudes.passed else (magnitudes,)


def holds_magnitudes(signals: Inexact[np.ndarray, "..."]) -> bool:
    """Whether they are real and not negative, but for the undershoot of a filter."""
    if np.imag(signals).any():
        return False
    power = np.square(np.real(signals), dtype=np.float64)
    return bool(power[np.real(signals) < 0].sum() <= _UNDERSHOOT * power.sum())


def _sampled_rows(series: np.ndarray, mask: np.ndarray) -> Float[np.ndarray, "3 voxel volume"]:
    """Voxels of the mask, each between its neighbours along one of the two longest axes.

    What lies outside the image, or is not finite, is NaN.
    """
    count = int(np.clip(_SAMPLED_VALUES // series.shape[3], _FEWEST_VOXELS, _MOST_VOXELS))
    places = np.flatnonzero(mask)
    if len(places) > count:
        places = np.sort(np.random.default_rng(0).choice(places, count, replace=False))
    centres = np.column_stack(np.unravel_index(places, mask.shape))
    axes = [axis for axis in np.argsort(mask.shape)[1:] if mask.shape[axis] > 2] or [0]
    steps = np.eye(3, dtype=int)[np.resize(axes, len(places))]
    rows = np.stack([centres - steps, centres, centres + steps])
    within = rows.clip(0, np.array(mask.shape) - 1)
    values = series[*np.moveaxis(within, -1, 0)].astype(np.float32, copy=False)
    return np.where(np.isfinite(values) & (rows == within).all(-1, keepdims=True), values, np.nan)


def _without_blanks(rows: np.ndarray) -> tuple[Values, Values]:
    """The voxels and their next neighbours, with NaN where a blanked background never changes."""
    changes = np.fmax.reduce(rows[1:], axis=(0, 2)) > np.fmin.reduce(rows[1:], axis=(0, 2))
    own, beside = np.where(changes[:, None] & (rows[1:] != 0), rows[1:], np.nan)
    return own, beside


def _phase_volumes(rows: np.ndarray) -> Volumes:
    own, beside = _without_blanks(rows)
    lowest, highest = np.fmin.reduce(own), np.fmax.reduce(own)
    found = _lies_on_a_circle(own, beside)
    if not found.any():
        # A volume of a small image may hold too few values to tell.
        few = len(own) < _FEWEST_VOXELS
        return found | (few and _lies_on_a_circle(own.reshape(-1, 1), beside.reshape(-1, 1))[0])
    low, high = lowest[found].min(), highest[found].max()
    slack = _RANGE_TOLERANCE * (high - low)
    # Magnitudes start at zero too, and may by chance end where such a phase does.
    thin_end = np.mean(own > high - slack, axis=0) < _LEAST_AT_AN_END / 2
    return found | (abs(lowest - low) < slack) & (abs(highest - high) < slack) & ~thin_end


def _lies_on_a_circle(own: Values, beside: Values) -> Volumes:
    """Whether a volume fills a range from 0 or about 0, alike at both ends, and wraps around it."""
    lowest, highest = np.fmin.reduce(own), np.fmax.reduce(own)
    span = np.where(highest > lowest, highest - lowest, np.nan)
    is_about_zero = abs(lowest + highest) < _RANGE_TOLERANCE * span
    is_from_zero = abs(lowest) < _RANGE_TOLERANCE * span
    is_a_turn = abs(highest[:, None] / _FULL_TURNS - 1).min(axis=1) < _TURN_TOLERANCE
    known = np.isfinite(own).sum(axis=0)
    first = np.sum(own < lowest + span / _BINS, axis=0)
    last = np.sum(own > highest - span / _BINS, axis=0)
    fewer, more = np.minimum(first, last), np.maximum(first, last)
    is_full = fewer >= np.maximum(_FEWEST_AT_AN_END, _LEAST_AT_AN_END * known)
    ceilings = highest[is_full & (np.sum(own == highest, axis=0) > last / 2)]
    is_capped = np.isin(highest, ceilings)
    # An object on a dark background has both ends too, but nothing between them.
    middle = np.sum(abs(own - (lowest + highest) / 2) < span / _BINS, axis=0)
    # Magnitudes have far more at the dark end.
    is_placed = is_about_zero | is_from_zero & is_a_turn & (more <= _MOST_UNEQUAL_ENDS * fewer)
    wraps = np.sum(abs(own - beside) > _WRAP * span, axis=0) > _LEAST_WRAPS * known
    return is_placed & is_full & ~is_capped & (middle > _LEAST_AT_AN_END * known) & wraps


def _negative_volumes(rows: np.ndarray) -> Volumes:
    """Where whole regions lie far below zero. Real-valued noise does so only voxel by voxel."""
    own, beside = _without_blanks(rows)
    power, negative = np.square(np.nan_to_num(own), dtype=np.float64), own < 0
    is_deep = (power * negative).sum(axis=0) > _MOST_NEGATIVE_POWER * power.sum(axis=0)
    pairs = np.sum(negative & np.isfinite(beside), axis=0)
    coherent = np.sum(negative & (beside < 0), axis=0) > _LEAST_COHERENCE * pairs
    # Noise alone may fill the last echoes, but not every volume.
    return is_deep if is_deep.all() else is_deep & coherent & (pairs >= 5 * _FEWEST_AT_AN_END)


def _magnitudes_check(is_phase: Volumes, is_negative: Volumes) -> Check:
    odd = is_phase | is_negative
    kind = (
        "a phase, whose values fill their range and wrap around it"
        if is_phase.any()
        else "values far below zero, as a phase or a real part does"
    )
    if not odd.any():
        finding, advice = "No volume looks like a phase image.", ""
    elif odd.all():
        finding, advice = f"The series holds {kind}.", "Give the magnitude images."
    else:
        finding = f"Volumes {_listed(odd)} (counting from 0) hold {kind}."
        advice = "Give the magnitudes alone."
        if is_phase.any():  # a phase that does not wrap may lie above zero in further volumes
            kept = _listed(~odd, for_mrtrix=True)
            advice += f" This cuts them out: mrconvert SCAN -coord 3 {kept} magnitudes.nii.gz"
    return Check.of("magnitudes", not odd.any(), int(odd.sum()), finding, advice)


def _listed(chosen: Volumes, *, for_mrtrix: bool = False) -> str:
    numbers = np.flatnonzero(chosen)
    first, last, steps = numbers[0], numbers[-1], set(np.diff(numbers).tolist())
    if len(numbers) < 3 or len(steps) > 1:
        return ("," if for_mrtrix else ", ").join(map(str, numbers))
    if steps == {1}:
        return f"{first}:{last}" if for_mrtrix else f"{first} to {last}"
    step = steps.pop()
    return f"{first}:{step}:{last}" if for_mrtrix else f"{first}, {first + step}, … {last}"


def _ceiling_check(rows: np.ndarray) -> Check:
    peaks = np.nan_to_num(np.fmax.reduce(rows[1], axis=-1))
    ceiling, share = float(peaks.max()), 0.0
    if ceiling > 0 and _piles_up(rows, ceiling):
        # A mask may be the whole image, whose background does not count.
        bright = peaks > peaks.clip(0).mean() / 2
        share = float(np.mean(peaks[bright] >= ceiling * (1 - _CEILING_ROUNDING)))
    return Check.of(
        "ceiling",
        share <= _MOST_CAPPED,
        share,
        f"In {share:.1%} of the voxels, values are capped at {ceiling:.6g}."
        if share
        else "The values pile up at no ceiling.",
        "The brightest volumes are clipped there, which biases the fit. Export the scan again with "
        "a lower gain or more bits, or give a --mask without the saturated voxels.",
    )


def _piles_up(rows: np.ndarray, ceiling: float) -> bool:
    """Whether far more values equal the largest than any just below it, in a series with noise.

    Without noise, a constant region or baseline does that too.
    """
    own = rows[1]
    capped = own >= ceiling * (1 - _CEILING_ROUNDING)
    reached = own[:, capped.any(axis=0)]
    below = reached[reached < ceiling * (1 - _CEILING_ROUNDING)]
    next_level = np.count_nonzero(below == below.max()) if below.size else 0
    if capped.any(axis=1).sum() < 3 or capped.sum() <= 2 * max(next_level, 1):
        return False
    if ceiling >= 255 and np.log2(ceiling + 1).is_integer():  # the most that some bits hold
        return True
    return bool(np.any(below > _NEAR_CEILING * ceiling)) and _is_noisy(rows, ceiling)


def _is_noisy(rows: np.ndarray, ceiling: float) -> bool:
    """Below the ceiling: rough in space, rough from volume to volume, and with few ties."""
    free = np.where((rows < ceiling) & (rows != 0), rows, np.nan)
    slopes, least = np.diff(free[1], axis=-1), _CEILING_ROUNDING * ceiling
    in_space = _turning_share(free[0], free[1], free[2], least)
    in_time = _turning_share(slopes[:, :-2], slopes[:, 1:-1], slopes[:, 2:], least)
    steps = (free[2] - free[1])[free[1] > ceiling / 4]
    has_ties = np.sum(steps == 0) > _MOST_TIES * np.isfinite(steps).sum()
    return min(in_space, in_time) > _LEAST_ROUGHNESS and not has_ties


def _turning_share(before: Values, own: Values, after: Values, least: float) -> float:
    """Of the values, those that lie above or below both neighbours by over `least`."""
    beyond = np.maximum(own - np.maximum(before, after), np.minimum(before, after) - own)
    return np.count_nonzero(beyond > least) / max(np.count_nonzero(np.isfinite(beyond)), 1)
