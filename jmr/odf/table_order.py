"""Whether the rows of a gradient table are in the order of the volumes.

The evidence is how the voxels differ from each other. The course that they all share says little,
since many a wrong table fits one course.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from jmr.odf.expectation import diffusion_expectation
from jmr.scan.checks import Check
from jmr.scan.screening.expectation import Expectation
from jmr.scan.screening.prediction import (
    Courses,
    Predictor,
    of_differences,
    second_moments,
    surprise,
)
from jmr.scan.screening.screen import Screening

Matrix = Float[np.ndarray, "volume volume"]
Order = Int[np.ndarray, " volume"]

_FEWEST_VOXELS, _FEWEST_DIRECTIONS = 100, 12
_SECOND_WAY = 0.02
"""Of the strongest way in which the voxels differ."""
_MOST_ROWS_SHIFTED = 3
_CLEAR_GAIN = 0.025
"""For each volume, in twice the log-likelihood of a voxel. A volume's noise adds one to that."""
_MANY_VOLUMES = 30
"""Among more, an exchange of two does ever less harm, and one fits by chance ever more often."""
_UNRESOLVED = 0.1
"""Of the voxels' differences, for a model error of one."""
_SOUND_MISFIT = 1.3
"""Times that of the row's own volume."""
_ORDER_TWO = 5
"""The number of harmonics of order 2, which hold most of what differs between directions."""
_CLEAR_STRUCTURE = 2.0
"""Times the most that volumes of noise alone have in common."""
_ROUNDING = 1e-6
_LEAST_SHARE = 0.4
"""Sound scans have 0.8 or more, and tables in a random order about 0."""


def order_checks(
    screening: Screening,
    expectation: Expectation,
    b_values: Float[np.ndarray, " volume"],
    directions: Float[np.ndarray, "volume 3"],
    numbers: Order,
) -> tuple[Check, ...]:
    """`expectation` is that of the given table, and `numbers` are the volumes' in their file."""
    sample, fault = screening.mended_sample, screening.unmended
    is_small = len(sample) < _FEWEST_VOXELS or np.count_nonzero(b_values) < _FEWEST_DIRECTIONS
    if is_small or _differ_in_one_way(sample, expectation):
        return ()
    share = _explained_share(sample, expectation)
    finding = _shifted(screening.sample, expectation, b_values, directions)
    if finding is None and fault is not None and fault.kind in ("motion", "drift"):
        return ()  # it would be taken for a wrong table
    if finding is None and share < _LEAST_SHARE:
        finding = "The gradient table explains little of how the volumes differ."
    if finding is None and fault is None:
        finding = _misplaced(screening, expectation, numbers)
        finding = finding or _exchanged(sample, expectation, numbers)
    advice = "Check that the gradient table belongs to this scan, and lists its volumes in order."
    sound = "No other order of the gradient table's rows fits clearly better."
    return (Check.of("gradient_order", finding is None, share, finding or sound, advice),)


def _shifted(
    signals: Courses, expectation: Expectation, b_values: np.ndarray, directions: np.ndarray
) -> str | None:
    others = {
        change: diffusion_expectation(b_values[rows], directions[turned])
        for change, rows, turned in _other_orders(b_values)
    }
    # The shared course has a say too, since it alone shows which volumes are unweighted.
    gains = np.inf
    for moments in _moments(signals, expectation), second_moments(signals):
        surprises = np.array([surprise(moments, other) for other in others.values()])
        gains = np.minimum(gains, surprise(moments, expectation) - surprises)
    change = list(others)[np.argmax(gains)]
    is_clear = np.max(gains) > _CLEAR_GAIN * expectation.count
    if is_clear and _explained_share(signals, others[change]) >= _LEAST_SHARE:
        return f"The gradient table fits clearly better {change}."
    return None


def _other_orders(b_values: np.ndarray) -> Iterator[tuple[str, Order, Order]]:
    """Each in words, with the rows that the b-values and the directions then come from."""
    rows, is_weighted = np.arange(len(b_values)), b_values > 0
    shifts: dict[str, int | None] = {"reversed": None}
    for count in range(1, _MOST_ROWS_SHIFTED + 1):
        by = f"by {count} row{'s' * (count > 1)}"
        shifts |= {f"shifted down {by}": count, f"shifted up {by}": -count}

    def changed(own: Order, shift: int | None) -> Order:
        return own[::-1] if shift is None else np.roll(own, shift)

    for words, shift in shifts.items():
        weighted, whole = rows.copy(), changed(rows, shift)
        weighted[is_weighted] = changed(rows[is_weighted], shift)
        yield f"with its weighted rows {words}", weighted, weighted
        yield f"when it is {words}", whole, whole
        if (b_values[weighted] != b_values).any():
            yield f"with its directions {words}", rows, weighted


def _misplaced(screening: Screening, expectation: Expectation, numbers: Order) -> str | None:
    """A volume that was left out for its misfit, but that is sound in another row of its shell."""
    misses = screening.predictor.misses(screening.mended_sample)
    predicted, typical = screening.mended_sample - misses, np.abs(misses).mean(axis=0)
    unexplained = [own.volumes for own in screening.reasons if own.kind in ("scatter", "motion")]
    for volume in np.flatnonzero(np.any(unexplained, axis=0)):
        scatter = np.abs(screening.sample[:, [volume]] - predicted).mean(axis=0)
        is_alike = expectation.family_numbers == expectation.family_numbers[volume]
        if (is_alike & ~screening.left_out & (scatter < _SOUND_MISFIT * typical)).any():
            return f"Volume {numbers[volume]} fits another row of the gradient table, not its own."
    return None


def _exchanged(signals: Courses, expectation: Expectation, numbers: Order) -> str | None:
    """Two volumes that the others predict clearly better in each other's place."""
    moments, count = _moments(signals, expectation), expectation.count
    precision = Predictor.of_moments(moments, expectation).precision
    gains = 2 * of_differences(precision @ moments)
    gains -= of_differences(precision) * of_differences(moments)
    gains *= np.equal.outer(expectation.family_numbers, expectation.family_numbers)
    if gains.max() <= _CLEAR_GAIN * count * max(count / _MANY_VOLUMES, 1):
        return None
    first, second = np.sort(numbers[list(np.unravel_index(gains.argmax(), gains.shape))])
    return f"The gradient table fits clearly better with volumes {first} and {second} exchanged."


def _explained_share(signals: Courses, expectation: Expectation) -> float:
    """What the harmonics of order 2 hold of the largest shell: 0 as by chance, 1 as at best."""
    family = expectation.largest_family
    shell = signals[:, family.volumes]
    moments = second_moments(_differences(shell))
    shared = moments - np.diag(np.diag(moments))  # without each volume's own noise
    at_best = np.linalg.eigvalsh(shared)[-_ORDER_TWO:].mean()
    by_chance = 2 * np.sqrt(shell.shape[1] / len(shell)) * np.diag(moments).mean()
    is_plain = at_best <= _CLEAR_STRUCTURE * by_chance + _ROUNDING * np.square(shell).mean()
    if is_plain or len(family.volumes) < _FEWEST_DIRECTIONS:
        return 1.0
    order_two = family.patterns[:, 1 : 1 + _ORDER_TWO]
    return float(np.diag(order_two.T @ shared @ order_two).mean() / at_best)


def _differ_in_one_way(signals: Courses, expectation: Expectation) -> bool:
    """As the voxels of two bundles do, which fit some other table by chance."""
    shell = signals[:, expectation.largest_family.volumes]
    sizes = np.linalg.eigvalsh(second_moments(_differences(shell)))
    beyond_noise = sizes - np.median(sizes)
    return bool(beyond_noise[-2] < _SECOND_WAY * beyond_noise[-1])


def _moments(signals: Courses, expectation: Expectation) -> Matrix:
    """With more noise, so that no detail decides which the directions are too few to resolve."""
    differences = _differences(signals)
    variation = np.square(differences[:, expectation.largest_family.volumes]).mean()
    noise = _UNRESOLVED * expectation.model_error * variation * np.eye(expectation.count)
    return second_moments(differences + signals.mean(axis=1, keepdims=True)) + noise


def _differences(signals: Courses) -> Courses:
    """Each voxel less its share of the course that all have in common."""
    means = signals.mean(axis=1)
    return signals - np.outer(means, means @ signals / (means @ means + 1e-30))
