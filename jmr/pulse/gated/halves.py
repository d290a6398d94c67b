"""Whether the pulsation repeats from the first half of a run to the second."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jmr.pulse.gated.voxels import Mask, VoxelPulsations, wrapped
from jmr.scan.checks import Check

_FEWEST_VOXELS = 5  # noise alone gives one in each half, and five in one run of 300
_LEAST_CONCORDANCE = 0.7
"""Less is left if the amplitude changes 2.5-fold, or the delay by an eighth of a beat."""


@dataclass(frozen=True, kw_only=True)
class Halves:
    """The two halves of the usable frames, each fitted alone with the same heartbeat.

    A voxel is compared if it pulsates in one half, whatever the other shows. Asking for both, or
    for the whole run, would pick the voxels whose noise happens to agree.
    """

    pulsatility_percent: Float[np.ndarray, "2 bright"]
    """In the voxels that are compared, and are not dark."""
    delay_ms: Float[np.ndarray, "2 voxel"]
    """In those that are compared. The second is within half a beat of the first."""
    voxels: int
    """That pulsate in the half which has fewer."""
    concordance: float
    """Of amplitude and phase together: 1 if they repeat, and 0 if they are unrelated or opposed."""
    second_start_s: float

    @property
    def pulsatility_correlation(self) -> float:
        first, second = self.pulsatility_percent
        varies = len(first) >= _FEWEST_VOXELS and np.ptp(first) and np.ptp(second)
        return float(np.corrcoef(first, second)[0, 1]) if varies else math.nan

    @property
    def pulsatility_change_percent(self) -> float:
        """Of the second half's sum over the first's."""
        first, second = self.pulsatility_percent.sum(axis=1).tolist()
        return 100 * (second / first - 1) if first else math.nan

    @property
    def delay_difference_ms(self) -> float:
        """The median size of a voxel's."""
        differences_ms = np.abs(np.diff(self.delay_ms, axis=0))
        return float(np.median(differences_ms)) if differences_ms.size else math.nan


def compare_halves(
    first: VoxelPulsations, second: VoxelPulsations, second_start_s: float
) -> Halves:
    chance = 1 / max(int(first.mask.sum()), 100)
    chosen = [half.strength > half.model.threshold(chance) for half in (first, second)]
    either = chosen[0] | chosen[1]
    lag_rad = first.usual_lag_rad + wrapped(-np.angle(first.first[either]) - first.usual_lag_rad)
    later_rad = np.angle(first.first[either] * second.first[either].conj())
    lit = either & first.bright
    return Halves(
        pulsatility_percent=np.array([half.pulsatility_percent[lit] for half in (first, second)]),
        delay_ms=first.ms_per_radian * np.array([lag_rad, lag_rad + later_rad]),
        voxels=min(int(own.sum()) for own in chosen),
        concordance=max(min(_concordance(first, second, own) for own in chosen), 0.0),
        second_start_s=second_start_s,
    )


def _concordance(first: VoxelPulsations, second: VoxelPulsations, chosen: Mask) -> float:
    """Lin's coefficient of the complex amplitudes about zero, in units of each voxel's noise."""
    noise = np.hypot(first.deviation[chosen], second.deviation[chosen])
    a, b = first.first[chosen] / noise, second.first[chosen] / noise
    return float(2 * np.vdot(a, b).real / (np.vdot(a, a) + np.vdot(b, b)).real) if len(a) else 0.0


def repeatability_check(halves: Halves) -> Check:
    if halves.voxels < _FEWEST_VOXELS:
        return Check.of(
            "repeatability",
            False,
            halves.concordance,
            "Hardly a voxel pulsates above the noise in one half of the run, or in both.",
            "The heartbeat may not be that of this scan, or the scan is too short or too noisy.",
        )
    return Check.of(
        "repeatability",
        halves.concordance >= _LEAST_CONCORDANCE,
        halves.concordance,
        f"The pulsation's amplitude and delay agree between the run's halves to "
        f"{halves.concordance:.2f}, on a scale from 0 to 1.",
        f"That is below {_LEAST_CONCORDANCE:g}. The head may have moved, or the heartbeat was lost "
        "for a while. Choose a sound stretch with --frames, or check the recording's timing.",
    )
