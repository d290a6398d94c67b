"""Options of the fibre ODF fit."""

from dataclasses import dataclass
from typing import Annotated, Literal

from jmr.errors import InputError
from jmr.settings.base import NON_NEGATIVE, POSITIVE, Bounds, Settings

LARGEST_UNWEIGHTED_B = 80.0
"""Volumes with a b-value up to this, in s/mm², count as unweighted."""


@dataclass(frozen=True, kw_only=True)
class OdfSettings(Settings):
    """Options of `fit_odf`. Weights are relative to the data's own weight on order 2."""

    lmax: Annotated[int, Bounds(at_least=2, at_most=12)] = 8
    """Highest order of the spherical harmonics; even."""
    penalty: Literal["l2", "hor", "hor+grad"] = "hor+grad"
    """`l2` fits each voxel alone, `hor` adds smoothness along fibres, `hor+grad` also across
    directions."""
    l2_weight: Annotated[float, POSITIVE] = 1e-3
    """Weight of the ODF's squared norm."""
    horizontal_weight: Annotated[float | None, NON_NEGATIVE] = None
    """Weight of the change per voxel along fibres. By default, that which best predicts
    directions left out of a trial fit."""
    angular_weight: Annotated[float | None, NON_NEGATIVE] = None
    """Weight of the gradient on the sphere. By default it follows the horizontal weight."""
    max_iterations: Annotated[int, POSITIVE] = 500
    """Most steps of the solver."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lmax % 2:
            raise InputError(f"'lmax' must be even, not {self.lmax}.")
        if self.horizontal_weight and self.penalty == "l2":
            raise InputError("'horizontal-weight' needs the penalty hor or hor+grad.")
        if self.angular_weight and self.penalty != "hor+grad":
            raise InputError("'angular-weight' needs the penalty hor+grad.")
