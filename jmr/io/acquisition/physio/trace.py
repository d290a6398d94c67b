"""What every reader of a pulse recording returns."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

KIND = "pulse recording"
_DAY_S = 86400.0


@dataclass(frozen=True)
class CardiacTrace:
    """NaN marks a missing sample. `start_s` counts from the start of the scan's first frame."""

    values: Float[np.ndarray, " sample"]
    sampling_hz: float
    start_s: float


def elapsed_s(clock_s: np.ndarray | float, since_s: float) -> np.ndarray:
    """Between times of day, by the shorter way, which may lead past midnight."""
    return (np.asarray(clock_s) - since_s + _DAY_S / 2) % _DAY_S - _DAY_S / 2


def time_of_day(clock_s: float) -> str:
    minutes, seconds = divmod(int(clock_s % _DAY_S), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
