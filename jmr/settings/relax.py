"""Options of the relaxometry fits."""

from dataclasses import dataclass
from typing import Annotated, Literal

from jmr.errors import InputError
from jmr.settings.base import NON_NEGATIVE, POSITIVE, Bounds, Settings


@dataclass(frozen=True, kw_only=True)
class MyelinSettings(Settings):
    """Options of `fit_myelin`."""

    method: Literal["pooled", "spijn", "nnls"] = "pooled"
    """How each voxel is split into components. `pooled` is SPIJN on signals denoised by what
    similar voxels show; `spijn` is the thesis's method."""
    cutoff_ms: Annotated[float, POSITIVE] = 40.0
    """Longest T2 of myelin water, in ms."""
    sparsity: Annotated[float | None, NON_NEGATIVE] = None
    """SPIJN's λ; more gives fewer components. By default it is chosen from the data."""
    t2_range_ms: tuple[Annotated[float, POSITIVE], Annotated[float, POSITIVE]] = (10.0, 5000.0)
    """Shortest and longest T2 in the dictionary, in ms."""
    t2_count: Annotated[int, Bounds(at_least=2, at_most=2000)] = 141
    """Number of T2 values in the dictionary, evenly spaced in the logarithm."""
    t1_ms: Annotated[float, POSITIVE] = 1000.0
    """T1 assumed for the stimulated echoes, in ms."""
    b1_smoothing_mm: Annotated[float, Bounds(at_least=0, at_most=1000)] = 6.0
    """Width (Gaussian deviation) over which the estimate of B1 is smoothed, in mm."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.t2_range_ms[0] >= self.t2_range_ms[1]:
            raise InputError(f"'t2-range' must rise, but is {list(self.t2_range_ms)}.")
