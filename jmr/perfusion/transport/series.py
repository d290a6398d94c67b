"""A concentration series as both methods take it: cropped, and in units of voxels and frames."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool, Float

from jmr.errors import InputError
from jmr.perfusion.transport.model import TracerGrid
from jmr.scan.checks import CheckedFit

Checkpoint = dict[str, np.ndarray]
"""All that a fit needs to carry on."""

_HOLD_OUT_EVERY = 8


@dataclass(frozen=True, kw_only=True)
class Series:
    """`frames` is interpolated between its neighbours at each frame that is held out.

    The unit of time is the longest interval between frames.
    """

    grid: TracerGrid
    interior: Bool[np.ndarray, "x y z"]
    frames: Float[np.ndarray, "frame x y z"]
    held_out: Bool[np.ndarray, " frame"]
    withheld: Float[np.ndarray, "held x y z"]
    """The held-out frames as they were measured."""
    durations: Float[np.ndarray, " interval"]

    @staticmethod
    def of(
        measured: np.ndarray,
        mask: np.ndarray,
        spacing: np.ndarray,
        durations: np.ndarray,
        hold_out: bool,
    ) -> "Series":
        grid = TracerGrid(mask, spacing.astype(np.float32), 1.0)
        interior = np.asarray(jax.jit(lambda grid: grid.interior)(grid))
        if not grid.axes or not interior.any():
            raise InputError("The mask has no inner voxels. Give one at least 3 voxels thick.")
        if not np.ptp(measured[:, interior], axis=0).any():
            raise InputError("The concentration does not change over time within the mask.")
        index = np.arange(len(measured))
        held_out = hold_out & (index % _HOLD_OUT_EVERY == 6) & (index < len(measured) - 1)
        frames, at = measured.astype(np.float32), index[held_out]
        share = (durations[at - 1] / (durations[at - 1] + durations[at]))[:, None, None, None]
        between = (1 - share) * frames[at - 1] + share * frames[at + 1]
        frames[at] = np.where(interior, between, frames[at])
        return Series(
            grid=grid,
            interior=interior,
            frames=frames,
            held_out=held_out,
            withheld=measured[at],
            durations=durations,
        )

    @property
    def spacing(self) -> Float[np.ndarray, "3"]:
        return np.asarray(self.grid.voxel_size_mm)

    @property
    def flat(self) -> Float[np.ndarray, "frame voxel"]:
        return self.frames.reshape(len(self.frames), -1)

    def slopes(self, volume: Float[np.ndarray, "x y z"]) -> Float[np.ndarray, "axis x y z"]:
        return np.stack([np.gradient(volume, self.spacing[a], axis=a) for a in self.grid.axes])

    def noise(self) -> float:
        """The deviation of white noise, from differences that remove anything smooth."""
        values, inside = self.frames[~self.held_out], np.asarray(self.grid.mask)
        values = np.diff(values[:: max(len(values) // 8, 1)], axis=0) / np.sqrt(2)
        for axis in self.grid.axes:
            values = np.diff(values, 2, axis=axis + 1) / np.sqrt(6)
            inside = np.lib.stride_tricks.sliding_window_view(inside, 3, axis).all(axis=-1)
        return float(np.median(np.abs(values[:, inside])) / 0.6745) if np.any(inside) else 0.0


@dataclass(frozen=True, kw_only=True)
class Estimate(CheckedFit):
    """A method's fields, in voxels and frames, and two predictions of all frames but the first."""

    velocity: Float[np.ndarray, "3 x y z"]
    diffusivity: Float[np.ndarray, "x y z"]
    from_first: Float[np.ndarray, "frame voxel"]
    from_previous: Float[np.ndarray, "frame voxel"]
    window: int
    clearance: Float[np.ndarray, "x y z"] | None = None
    held_out_errors: Float[np.ndarray, "2 x y z"] | None = None
    """The squared errors in the held-out frames, with transport and without it."""
