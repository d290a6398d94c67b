"""A spectrum as one line for each window of T2, with that window's amount and geometric mean."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from jmr.relax.myelin.lobes.prior import Draws
from jmr.settings.relax import MyelinSettings

_FREE_WATER_MS = 800.0  # CSF has a line of its own, apart from oedema


@dataclass(frozen=True)
class Lines:
    """The stretches into which the windows' borders cut the axis of T2."""

    borders_ms: Float[np.ndarray, " border"]
    myelin: int
    """The stretch that is myelin water's window."""

    @staticmethod
    def of(settings: MyelinSettings) -> "Lines":
        myelin_ms, ie_ms = settings.windows_ms.values()
        borders_ms = np.unique([*myelin_ms, *ie_ms, max(_FREE_WATER_MS, ie_ms[1])])
        borders_ms = borders_ms[borders_ms > 0]
        return Lines(borders_ms, int(np.searchsorted(borders_ms, myelin_ms[1])))

    def stretch(self, t2_ms: np.ndarray) -> Int[np.ndarray, "..."]:
        return np.searchsorted(self.borders_ms, t2_ms)

    def moments(self, draws: Draws) -> tuple[Float[np.ndarray, "draw line"], ...]:
        """Each line's amount, and that times its log T2. A lobe counts where its centre lies."""
        stretches = self.stretch(draws.centres_ms)[..., None] == np.arange(len(self.borders_ms) + 1)
        amounts = draws.shares[..., None] * stretches
        return amounts.sum(axis=1), (amounts * np.log(draws.centres_ms)[..., None]).sum(axis=1)

    def tissue_t2_ms(
        self, amounts: Float[np.ndarray, "voxel line"], log_moments: Float[np.ndarray, "voxel line"]
    ) -> Float[np.ndarray, " voxel"]:
        """The geometric mean of the water between myelin's and CSF's, within those borders."""
        between = slice(self.myelin + 1, -1)
        amount = np.maximum(amounts[:, between].sum(axis=1), 1e-20)
        ends = np.log(self.borders_ms[[self.myelin, -1]])
        return np.exp(np.clip(log_moments[:, between].sum(axis=1) / amount, *ends))

    def on_grid(
        self,
        amounts: Float[np.ndarray, "voxel line"],
        log_moments: Float[np.ndarray, "voxel line"],
        t2_ms: Float[np.ndarray, " atom"],
        windows: list[Bool[np.ndarray, " atom"]],
    ) -> csr_array:
        """Each line is shared between the two atoms beside it, within its own window."""
        amounts, log_step = np.maximum(amounts, 0), np.log(t2_ms[1] / t2_ms[0])
        first, last = np.array(
            [self._ends(line, t2_ms, windows) for line in range(amounts.shape[1])]
        ).T
        log_t2 = log_moments / np.maximum(amounts, 1e-20)
        place = np.clip((log_t2 - np.log(t2_ms[0])) / log_step, first, last).astype(np.float32)
        below = place.astype(np.int32)
        upper = amounts * (place - below)
        weights = np.stack([amounts - upper, upper], axis=-1)
        atoms = np.stack([below, np.minimum(below + 1, last, dtype=np.int32)], axis=-1)
        starts = np.arange(0, weights.size + 1, weights[0].size)
        return csr_array((weights.ravel(), atoms.ravel(), starts), shape=(len(amounts), len(t2_ms)))

    def _ends(self, line: int, t2_ms: np.ndarray, windows: list[np.ndarray]) -> tuple[int, int]:
        """A stretch's first and last atom or, if it has none, the nearest."""
        stretches = self.stretch(t2_ms)
        for window in windows:  # they have settled the atoms that lie on a border
            if window.any():
                stretches[window] = np.median(stretches[window])
        if not len(own := np.flatnonzero(stretches == line)):
            own = [min(int(np.searchsorted(stretches, line)), len(t2_ms) - 1)]
        return int(own[0]), int(own[-1])
