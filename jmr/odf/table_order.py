"""Whether the rows of a gradient table are in the order of the volumes."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from jmr.odf.expectation import diffusion_expectation
from jmr.scan.checks import Check
from jmr.scan.screening.expectation import Expectation
from jmr.scan.screening.prediction import Courses, second_moments, surprise
from jmr.scan.screening.screen import Screening

Matrix = Float[np.ndarray, "volume volume"]
Order = Int[np.ndarray, " volume"]

_MOST_ROWS_SHIFTED = 3
_CLEAR_GAIN = 0.025
"""For each volume, in twice the log-likelihood of a voxel. A volume's noise adds one to that."""
_FEWEST_VOXELS = 100
_FEWEST_DIRECTIONS = 12
_ORDER_TWO = 5
"""The number of harmonics of order 2, which hold most of what differs between directions."""
_STRUCTURE = 1.5
"""The five strongest courses of noise alone hold less than this times their share."""
_ROUNDING = 1e-6
_LEAST_SHARE = 0.4
"""Sound scans have 0.8 or more, and tables in a random order about 0."""
_REMEDY = "Check that the gradient table belongs to this scan, and lists its volumes in order."


def order_checks(
    screening: Screening,
    expectation: Expectation,
    b_values: Float[np.ndarray, " volume"],
    directions: Float[np.ndarray, "volume 3"],
    numbers: Order,
) -> tuple[Check, ...]:
    """`expectation` is that of the given table, and `numbers` are the volumes' in their file."""
    if len(screening.sample) < _FEWEST_VOXELS:
        return ()
    moments, clear_gain = second_moments(screening.sample), _CLEAR_GAIN * len(b_values)
    others = {
        change: diffusion_expectation(b_values[rows], directions[turned])
        for change, rows, turned in _other_orders(b_values)
    }
    change = min(others, key=lambda name: surprise(moments, others[name]))
    shift_gain = surprise(moments, expectation) - surprise(moments, others[change])
    if (
        shift_gain > clear_gain
        and _explained_share(screening.sample, others[change]) >= _LEAST_SHARE
    ):
        return (_failed(shift_gain, f"The gradient table fits clearly better {change}."),)
    if screening.unmended is not None and screening.unmended.kind != "flicker":
        return ()  # that fault would be taken for a wrong table
    if (share := _explained_share(screening.mended_sample, expectation)) < _LEAST_SHARE:
        return (_failed(share, "The gradient table explains little of how the volumes differ."),)
    swap_gain, pair = _best_swap(screening, expectation)
    if swap_gain > clear_gain and screening.unmended is None:
        first, second = np.sort(numbers[pair])
        swap = f"with the rows of volumes {first} and {second} exchanged"
        return (_failed(swap_gain, f"The gradient table fits clearly better {swap}."),)
    finding = "No other order of the gradient table's rows fits clearly better."
    return (Check.of("gradient_order", True, max(shift_gain, swap_gain), finding, ""),)


def _failed(value: float, finding: str) -> Check:
    return Check.of("gradient_order", False, value, finding, _REMEDY)


def _other_orders(b_values: np.ndarray) -> Iterator[tuple[str, Order, Order]]:
    """Each in words, with the rows that the b-values and the directions then come from."""
    rows, is_weighted = np.arange(len(b_values)), b_values > 0
    changes = {"reversed": np.flip}
    for count in range(1, _MOST_ROWS_SHIFTED + 1):
        by = f"by {count} row{'s' * (count > 1)}"
        changes[f"shifted down {by}"] = lambda own, count=count: np.roll(own, count)
        changes[f"shifted up {by}"] = lambda own, count=count: np.roll(own, -count)
    for words, change in changes.items():
        weighted = rows.copy()
        weighted[is_weighted] = change(rows[is_weighted])
        yield f"with its weighted rows {words}", weighted, weighted
        yield f"when it is {words}", change(rows), change(rows)
        if (b_values[weighted] != b_values).any():
            yield f"with its directions {words}", rows, weighted


def _explained_share(signals: Courses, expectation: Expectation) -> float:
    """What the harmonics of order 2 hold of the largest shell: 0 as by chance, 1 as at best."""
    family = max(expectation.families, key=lambda own: len(own.volumes))
    if len(family.volumes) < _FEWEST_DIRECTIONS:
        return 1.0
    varying = family.patterns[:, 1:]
    shell = signals[:, family.volumes]
    levelled = shell / (np.abs(shell).mean(axis=0) + 1e-30)  # so that no gain counts
    own = second_moments(levelled @ varying)
    by_chance = _ORDER_TWO * np.trace(own) / len(own)
    at_best = np.linalg.eigvalsh(own)[-_ORDER_TWO:].sum()
    if at_best <= _STRUCTURE * by_chance + _ROUNDING:
        return 1.0
    return float((np.diag(own)[:_ORDER_TWO].sum() - by_chance) / (at_best - by_chance))


def _best_swap(screening: Screening, expectation: Expectation) -> tuple[float, Order]:
    """The two volumes that the others predict best in each other's place, and the gain by that."""

    def between(matrix: Matrix) -> Matrix:
        """The quadratic form of the difference between each two volumes."""
        return np.add.outer(np.diag(matrix), np.diag(matrix)) - matrix - matrix.T

    precision, moments = screening.predictor.precision, second_moments(screening.mended_sample)
    gains = 2 * between(precision @ moments) - between(precision) * between(moments)
    gains *= np.equal.outer(expectation.family_numbers, expectation.family_numbers)
    return float(gains.max()), np.array(np.unravel_index(gains.argmax(), gains.shape))
