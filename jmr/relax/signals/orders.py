"""How many orders a train's phase graph needs."""

import numpy as np
from jaxtyping import Float, Int

from jmr.relax.signals.schedule import of_all_pulses, pulse_count
from jmr.relax.signals.train import FingerprintTrain

# A train without an end reaches every order. These leave 0.03 % at a T2 of 2 s, and 0.5 % at 5 s.
_PERIODIC_ORDERS = 256
# These leave 0.3 % at a T2 of 2 s, and 0.6 % at 5 s: less than the profile's few positions do.
_ORDERS_IN_A_SLICE = 96
_DROPPED_SIGNAL = 1e-5  # of M0: the most that the orders left out of a dictionary could give
_STEPS_PER_COMPILATION = 1e9  # fewer tissues × pulses × orders gain nothing from another program
_SLOWDOWN = 20  # roughly, of such a step, by a slice profile or by repeats


def all_orders(train: FingerprintTrain) -> int:
    """Those that `fingerprint` keeps, whatever the tissue."""
    if train.balanced:
        return 1
    if train.periodic:
        return _ORDERS_IN_A_SLICE if _has_profile(train) else _PERIODIC_ORDERS
    # Higher orders cannot rephase before the train ends.
    shifts = sum(own.last_crusher_in_spoilers or 0 for own in train.preparations)
    count = (pulse_count(train) + shifts) // 2 + visible_orders(train) + 2
    return min(count, _ORDERS_IN_A_SLICE) if _has_profile(train) else count


def visible_orders(train: FingerprintTrain) -> int:
    """Those beyond order 0 that add to the signal."""
    return 0 if train.pulse_shape is None or train.balanced else train.pulse_shape.visible_orders


def needed_orders(
    train: FingerprintTrain, t2_ms: Float[np.ndarray, " tissue"]
) -> Int[np.ndarray, " tissue"]:
    """All orders, divided by three as often as a tissue's T2 allows and as saves time."""
    lasting_ms = -np.log(_DROPPED_SIGNAL) * t2_ms
    steps_per_order = pulse_count(train) * (
        _SLOWDOWN if _has_profile(train) or train.periodic else 1
    )
    shortest_first_ms = np.sort(np.asarray(of_all_pulses(train, "tr_ms")))
    count = all_orders(train)
    orders = np.full(len(t2_ms), count)
    while (hidden := count // 3 - 1 - visible_orders(train)) > 0:
        # To reach an order and return, magnetisation decays by T2 for twice as many intervals.
        is_brief = lasting_ms < shortest_first_ms[: 2 * hidden].sum()
        if is_brief.sum() * count * steps_per_order <= _STEPS_PER_COMPILATION:
            break
        count //= 3
        orders[is_brief] = count
    return orders


def _has_profile(train: FingerprintTrain) -> bool:
    return train.time_bandwidth is not None or train.pulse_shape is not None
