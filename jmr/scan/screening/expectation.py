"""What an acquisition says of how its volumes resemble each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Inexact, Int
from scipy import fft

_MOST_PATTERNS = 256
"""Beyond these, the faster changes of a long series count as noise."""


@dataclass(frozen=True)
class Family:
    """Volumes that predict each other, such as a shell's or a train's."""

    volumes: Int[np.ndarray, " member"]
    patterns: Float[np.ndarray, "member pattern"]
    """Orthonormal courses, from the one that a sound scan holds most of to the rarest."""

    @staticmethod
    def like(volumes: np.ndarray, examples: Inexact[np.ndarray, "example member"]) -> "Family":
        """The patterns are the singular vectors of simulated signals."""
        units = examples / (np.linalg.norm(examples, axis=1, keepdims=True) + 1e-30)
        parts = np.vstack([units.real, units.imag]) if np.iscomplexobj(units) else units
        parts = parts.astype(np.float64)
        if len(parts) < parts.shape[1]:
            return Family(volumes, np.linalg.svd(parts, full_matrices=False)[2].T)
        return Family(volumes, np.linalg.eigh(parts.T @ parts)[1][:, ::-1])

    @staticmethod
    def in_time(frames: int) -> "Family":
        """The patterns are cosines, the slowest first."""
        cosines = fft.idct(np.eye(frames, min(frames, _MOST_PATTERNS)), norm="ortho", axis=0)
        return Family(np.arange(frames), np.asarray(cosines))


@dataclass(frozen=True, kw_only=True)
class Expectation:
    """How a sound scan's volumes belong together, and what a fit can bear."""

    families: Sequence[Family]
    """Every volume is in one."""
    tolerance: float
    """A change of a volume's signal by this share does no harm."""
    fewest_volumes: int = 2
    """That the fit needs."""
    essential: Sequence[int] = ()
    """Volumes that no others can stand in for."""
    is_still: bool = True
    """False if the contrast itself travels, as a wave, a tracer or aliasing does."""

    @property
    def count(self) -> int:
        return sum(len(family.volumes) for family in self.families)

    @property
    def family_numbers(self) -> Int[np.ndarray, " volume"]:
        numbers = np.empty(self.count, int)
        for number, family in enumerate(self.families):
            numbers[family.volumes] = number
        return numbers
