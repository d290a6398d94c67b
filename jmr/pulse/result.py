"""What every pulse-wave fit returns."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jmr.scan.checks import CheckedFit


@dataclass(frozen=True, kw_only=True)
class PulseFit(CheckedFit):
    """The velocity, along the voxel axes and zero outside `mask`, and how far to trust it."""

    mask: Bool[np.ndarray, "x y z"]
    """Where the velocity was estimated: the vessels, for the methods that find them."""
    velocity_mm_s: Float[np.ndarray, "x y z 3"]
    resolved_speed_mm_s: float
    """The highest speed that this method can measure with this sampling."""
    quantitative: bool
    """Whether the sampling and the data support the speeds. If not, a slow wave's check fails."""
    verdict: str
    """The same, in a sentence with the reason."""
    first_frame: Float[np.ndarray, "x y z"] | None = None
    """ρ₀, which only the paper's method estimates."""
