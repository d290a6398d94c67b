"""Options of the pulse-wave fits."""

from dataclasses import dataclass
from typing import Annotated, Literal

from jmr.settings.base import NON_NEGATIVE, POSITIVE, Bounds, Settings

SliceOrder = Literal[
    "ascending",
    "descending",
    "interleaved",
    "interleaved-even",
    "interleaved-descending",
    "interleaved-even-descending",
    "simultaneous",
]
PulseMethod = Literal["centred", "gated", "mrai", "regression"]


def shots_in_turn(order: SliceOrder, shots: int) -> list[int]:
    """The slices of one band, from the first to be acquired to the last."""
    numbers = list(range(shots))[:: -1 if order.endswith("descending") else 1]
    if not order.startswith("interleaved"):
        return numbers
    first = int("even" in order)
    return numbers[first::2] + numbers[1 - first :: 2]


@dataclass(frozen=True, kw_only=True)
class PulseSettings(Settings):
    """Options of `fit_pulse`. The weights apply to a series scaled to a peak of about one."""

    method: PulseMethod | None = None
    """`gated` sorts the slices by the heartbeat, to see the pulse itself; `centred` is quantitative
    up to a voxel per frame; `mrai` is the paper's method and `regression` its rival. By default
    `gated` if there is a recording or the images show a heartbeat, and else `centred`."""
    heart_rate_bpm: Annotated[float | None, Bounds(at_least=20, at_most=250)] = None
    """For gated: the approximate rate a minute, where the images cannot tell it from an alias."""
    speed_per: Literal["tree", "segment"] = "tree"
    """For gated: whether segments that touch share one speed."""
    divergence_weight: Annotated[float, NON_NEGATIVE] = 1.0
    """For mrai: weight of the velocity's divergence; 0 drops the term."""
    sparsity: Annotated[float, NON_NEGATIVE] = 1e-3
    """For mrai: the shrinkage weight α; 0 drops the term."""
    sparsity_power: Annotated[float, Bounds(at_least=1, at_most=2)] = 1.0
    """For mrai: the power p of the penalty that shrinks."""
    inner_product: Literal["wavelet", "diagonal"] = "wavelet"
    """For mrai: the velocity's Sobolev norm, by db3 wavelets or by the diagonal of H¹."""
    sobolev_order: Annotated[float, Bounds(at_least=0, at_most=8)] = 0.1
    """For mrai: the smoothness s of the wavelet norm."""
    descent: Literal["nesterov", "steepest", "landweber"] = "nesterov"
    """For mrai: steepest descent with or without momentum, or steps of one length."""
    stop: Literal["discrepancy", "residual", "never"] = "discrepancy"
    """For mrai: `residual` stops when the residual no longer falls, and `discrepancy` also when it
    reaches the noise."""
    discrepancy_factor: Annotated[float, POSITIVE] = 1.0
    """For mrai: the multiple τ of the noise at which to stop."""
    noise: Annotated[float | None, POSITIVE] = None
    """For mrai: the noise's deviation, in the scan's units. By default, from the background."""
    max_iterations: Annotated[int, POSITIVE] = 300
    """For mrai: most steps of the solver."""
    high_pass: Annotated[float, NON_NEGATIVE] = 0.05
    """For regression: the frequency, in Hz, below which change is filtered out; 0 keeps all."""
