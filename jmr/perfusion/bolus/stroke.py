"""What a stroke study reports: flow relative to normal tissue, the late tissue, and its core."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jmr.perfusion.bolus.maps import BolusMaps
from jmr.scan.checks import Check, Checked, announced
from jmr.settings.perfusion import BolusSettings

_LEAST_NORMAL_SHARE = 0.3
"""Of the tissue that tracer reaches. A stroke of a whole hemisphere leaves a half."""
_LEAST_REACHED_SHARE = 0.05
"""Of the mask, which may hold much background. With less, the input fits no tissue."""


@dataclass(frozen=True, kw_only=True)
class StrokeRegions(Checked):
    """The relative maps are one in typical normal tissue."""

    relative_cbf: Float[np.ndarray, "*voxel"]
    relative_cbv: Float[np.ndarray, "*voxel"]
    hypoperfused: Bool[np.ndarray, "*voxel"]
    core: Bool[np.ndarray, "*voxel"]
    """A part of the hypoperfused tissue."""


def stroke_regions(maps: BolusMaps, settings: BolusSettings | None = None) -> StrokeRegions:
    """Normal tissue is all that tracer reaches in time, grey and white. Its median counts."""
    settings = settings or BolusSettings()
    hypoperfused, reached = maps.tmax_s > settings.tmax_threshold_s, maps.mtt_s > 0
    normal = reached & ~hypoperfused

    def relative(values: np.ndarray) -> np.ndarray:
        return values / np.median(values[normal]) if normal.any() else np.zeros_like(values)

    share = normal.sum() / max(reached.sum(), 1)
    check = Check.of(
        "normal_tissue",
        share >= _LEAST_NORMAL_SHARE and reached.mean() >= _LEAST_REACHED_SHARE,
        share,
        f"Tracer reaches {reached.mean():.0%} of the mask, and {share:.0%} of that in time.",
        "That is too little to serve as the norm for rCBF, rCBV and the core. Check the arterial "
        "input, and that the mask holds healthy brain.",
    )
    relative_cbf = relative(maps.cbf_ml_100ml_min)
    return StrokeRegions(
        relative_cbf=relative_cbf,
        relative_cbv=relative(maps.cbv_ml_100ml),
        hypoperfused=hypoperfused,
        core=hypoperfused & (relative_cbf < settings.core_threshold) & normal.any(),
        checks=announced(check),
    )
