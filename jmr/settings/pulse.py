"""Options of the pulse-wave fit."""

from dataclasses import dataclass
from typing import Annotated, Literal

from jmr.settings.base import NON_NEGATIVE, POSITIVE, Settings

SliceOrder = Literal[
    "ascending",
    "descending",
    "interleaved",
    "interleaved-even",
    "interleaved-descending",
    "interleaved-even-descending",
    "simultaneous",
]


@dataclass(frozen=True, kw_only=True)
class PulseSettings(Settings):
    """Options of `fit_pulse`. The weights apply to a series scaled to a peak of about one."""

    method: Literal["mrai"] = "mrai"
    """`mrai` is the paper's method."""
    divergence_weight: Annotated[float, NON_NEGATIVE] = 1.0
    """Weight of the velocity's divergence; 0 drops the term."""
    sparsity: Annotated[float, NON_NEGATIVE] = 1e-3
    """The shrinkage weight α; 0 drops the term."""
    max_iterations: Annotated[int, POSITIVE] = 200
    """Most steps of the solver."""
