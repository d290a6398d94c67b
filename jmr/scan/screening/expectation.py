"""What an acquisition says of how its volumes resemble each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from jaxtyping import Float, Inexact, Int

from jmr.numerics.solvers.least_squares import unit_norm

_ROUNDING = 1e-12
_MOST_PATTERNS = 256
"""Beyond these, the faster changes of a long series count as noise."""


@dataclass(frozen=True)
class Family:
    """Volumes that predict each other, such as a shell's or a train's."""

    volumes: Int[np.ndarray, " member"]
    patterns: Float[np.ndarray, "member pattern"]
    """Orthonormal courses, from the one that a sound scan holds most of to the rarest."""
    energies: Float[np.ndarray, " pattern"] | None = None
    """What simulated signals hold of each pattern."""

    @staticmethod
    def like(volumes: np.ndarray, examples: Inexact[np.ndarray, "example member"]) -> "Family":
        """The patterns are the singular vectors of simulated signals."""
        units, _ = unit_norm(examples)
        parts = np.vstack([np.real(units), np.imag(units)]) if np.iscomplexobj(units) else units
        parts = parts.astype(np.float64)
        if len(parts) < parts.shape[1]:
            _, sizes, patterns = np.linalg.svd(parts, full_matrices=False)
            energies, patterns = sizes**2, patterns.T
        else:
            energies, patterns = np.linalg.eigh(parts.T @ parts)
            energies, patterns = energies[::-1], patterns[:, ::-1]
        is_held = energies > _ROUNDING * energies[0]
        return Family(volumes, patterns[:, is_held], energies[is_held])

    @staticmethod
    def in_time(frames: int) -> "Family":
        """The patterns are cosines, the slowest first."""
        cosines = scipy.fft.idct(np.eye(frames, min(frames, _MOST_PATTERNS)), norm="ortho", axis=0)
        return Family(np.arange(frames), np.asarray(cosines))


@dataclass(frozen=True, kw_only=True)
class Expectation:
    """How a sound scan's volumes belong together, and what a fit can bear."""

    families: Sequence[Family]
    """Every volume is in one."""
    tolerance: float
    """A change of a volume's signal by this share does no harm."""
    tolerance_voxels: float = 0.5
    """Nor does a displacement by this."""
    model_error: float = 0.0
    """The share of a course's own variation by which a sound volume may miss its prediction."""
    motion_families: Sequence[Family] | None = None
    """For the volumes' positions, if the acquisition itself displaces them."""
    fewest_volumes: int = 2
    """That the fit needs."""
    essential: Sequence[int] = ()
    """Volumes that no others can stand in for."""
    is_still: bool = True
    """False if the contrast itself travels, as a wave, a tracer or aliasing does."""
    has_bolus: bool = False
    """Whether all voxels may change together for a few volumes, as they do under a fault."""
    is_raw_run: bool = False
    """Whether the scan may start before its steady state, and end with volumes of noise."""

    @property
    def count(self) -> int:
        return sum(len(family.volumes) for family in self.families)

    @property
    def largest_family(self) -> Family:
        return max(self.families, key=lambda family: len(family.volumes))

    @property
    def of_motion(self) -> "Expectation":
        return replace(self, families=self.motion_families or self.families)

    @property
    def family_numbers(self) -> Int[np.ndarray, " volume"]:
        numbers = np.empty(self.count, int)
        for number, family in enumerate(self.families):
            numbers[family.volumes] = number
        return numbers
