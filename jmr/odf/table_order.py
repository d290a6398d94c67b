"""Whether the rows of a gradient table are in the order of the volumes."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from jmr.odf.expectation import diffusion_expectation
from jmr.scan.checks import Check
from jmr.scan.screening.expectation import Expectation
from jmr.scan.screening.prediction import Courses, Predictor, second_moments, surprise
from jmr.scan.screening.screen import Screening

Matrix = Float[np.ndarray, "volume volume"]
Order = Int[np.ndarray, " volume"]

_MOST_ROWS_SHIFTED = 3
_CLEAR_GAIN = 0.025
"""For each volume, in twice the log-likelihood of a voxel. A volume's noise adds one to that."""
_MANY_VOLUMES = 30
"""Among more, an exchange of two does ever less harm, and one fits by chance ever more often."""
_UNRESOLVED = 0.1
_SECOND_WAY = 0.02
"""Of the first. A scan of a head has 0.3 or more."""
_FEWEST_VOXELS = 100
_FEWEST_DIRECTIONS = 12
_ORDER_TWO = 5
"""The number of harmonics of order 2, which hold most of what differs between directions."""
_CLEAR_STRUCTURE = 2.0
"""Times the most that volumes of noise alone have in common."""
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
    if len(screening.sample) < _FEWEST_VOXELS or np.count_nonzero(b_values) < _FEWEST_DIRECTIONS:
        return ()
    if _has_too_few_kinds(screening.mended_sample, expectation):
        return ()
    moments, clear_gain = (
        _moments(screening.sample, expectation),
        _CLEAR_GAIN * len(b_values),
    )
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
    if screening.unmended is not None and screening.unmended.kind in ("motion", "drift"):
        return ()  # it would be taken for a wrong table
    if (share := _explained_share(screening.mended_sample, expectation)) < _LEAST_SHARE:
        return (_failed(share, "The gradient table explains little of how the volumes differ."),)
    swap_gain, pair = _best_swap(screening, expectation)
    if (
        swap_gain > clear_gain * max(len(b_values) / _MANY_VOLUMES, 1)
        and screening.unmended is None
    ):
        first, second = np.sort(numbers[pair])
        swap = f"with the rows of volumes {first} and {second} exchanged"
        return (_failed(swap_gain, f"The gradient table fits clearly better {swap}."),)
    finding = "No other order of the gradient table's rows fits clearly better."
    return (Check.of("gradient_order", True, max(shift_gain, swap_gain), finding, ""),)


def _has_too_few_kinds(signals: Courses, expectation: Expectation) -> bool:
    """Whether the voxels differ in just one way. Two bundles fit some other table by chance."""
    shell = signals[:, expectation.largest_family.volumes]
    sizes = np.linalg.eigvalsh(second_moments(_differences(shell, keep_means=False)))
    beyond_noise = sizes - np.median(sizes)
    return bool(beyond_noise[-2] < _SECOND_WAY * beyond_noise[-1])


def _failed(value: float, finding: str) -> Check:
    return Check.of("gradient_order", False, value, finding, _REMEDY)


def _other_orders(b_values: np.ndarray) -> Iterator[tuple[str, Order, Order]]:
    """Each in words, with the rows that the b-values and the directions then come from."""
    rows, is_weighted = np.arange(len(b_values)), b_values > 0
    shifts: dict[str, int | None] = {"reversed": None}
    for count in range(1, _MOST_ROWS_SHIFTED + 1):
        by = f"by {count} row{'s' * (count > 1)}"
        shifts |= {f"shifted down {by}": count, f"shifted up {by}": -count}
    for words, shift in shifts.items():
        weighted, whole = rows.copy(), _changed(rows, shift)
        weighted[is_weighted] = _changed(rows[is_weighted], shift)
        yield f"with its weighted rows {words}", weighted, weighted
        yield f"when it is {words}", whole, whole
        if (b_values[weighted] != b_values).any():
            yield f"with its directions {words}", rows, weighted


def _moments(signals: Courses, expectation: Expectation) -> Matrix:
    """With more noise, so that no detail decides which the directions are too few to resolve."""
    unresolved = (
        _UNRESOLVED
        * expectation.model_error
        * second_moments(_differences(signals, keep_means=False))
    )
    noise = np.diag(unresolved)[expectation.largest_family.volumes].mean()
    return second_moments(_differences(signals)) + noise * np.eye(expectation.count)


def _differences(signals: Courses, *, keep_means: bool = True) -> Courses:
    """How the voxels differ from the course that they share, which many a wrong table fits."""
    means = signals.mean(axis=1)
    shared_course = means @ signals / (means @ means + 1e-30)
    return signals - np.outer(means, shared_course - keep_means)


def _changed(rows: Order, shift: int | None) -> Order:
    return rows[::-1] if shift is None else np.roll(rows, shift)


def _explained_share(signals: Courses, expectation: Expectation) -> float:
    """What the harmonics of order 2 hold of the largest shell: 0 as by chance, 1 as at best."""
    family = expectation.largest_family
    if len(family.volumes) < _FEWEST_DIRECTIONS:
        return 1.0
    shell = signals[:, family.volumes]
    moments = second_moments(_differences(shell, keep_means=False))
    shared = moments - np.diag(np.diag(moments))  # without each volume's own noise
    at_best = np.linalg.eigvalsh(shared)[-_ORDER_TWO:].mean()
    by_chance = 2 * np.sqrt(shell.shape[1] / len(shell)) * np.diag(moments).mean()
    if at_best <= _CLEAR_STRUCTURE * by_chance + _ROUNDING * np.square(shell).mean():
        return 1.0
    order_two = family.patterns[:, 1 : 1 + _ORDER_TWO]
    return float(np.diag(order_two.T @ shared @ order_two).mean() / at_best)


def _best_swap(screening: Screening, expectation: Expectation) -> tuple[float, Order]:
    """The two volumes that the others predict best in each other's place, and the gain by that."""

    def between(matrix: Matrix) -> Matrix:
        """The quadratic form of the difference between each two volumes."""
        return np.add.outer(np.diag(matrix), np.diag(matrix)) - matrix - matrix.T

    # One of an exchanged pair may have been left out, for a misfit that has no other name.
    may_be_exchanged = all(fault.kind in ("scatter", "motion") for fault in screening.reasons)
    mended = _moments(screening.mended_sample, expectation)
    moments = _moments(screening.sample, expectation) if may_be_exchanged else mended
    precision = Predictor.of_moments(mended, expectation).precision
    gains = 2 * between(precision @ moments) - between(precision) * between(moments)
    gains *= np.equal.outer(expectation.family_numbers, expectation.family_numbers)
    pair = np.array(np.unravel_index(gains.argmax(), gains.shape))
    # It must cure what leaving volumes out has cured, each of which added one by its noise alone.
    uncured = np.sum(precision * (moments - mended)) - gains.max() - screening.left_out.sum()
    return float(gains.max()) * bool(uncured < 1), pair
