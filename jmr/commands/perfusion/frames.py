"""The frames that `jmr perfusion` works on: reading them, and leaving some out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float, Int

from jmr import io
from jmr.commands.perfusion.options import PerfusionOptions
from jmr.errors import InputError, warn
from jmr.io.acquisition.curves import Curve, read_curve
from jmr.io.acquisition.timing import select_frames
from jmr.io.files import is_image

Mask = Bool[np.ndarray, "x y z"]


@dataclass(frozen=True, kw_only=True)
class Frames:
    """Numbers and times count from the first of --frames, even if that one was left out."""

    image: io.Image
    """Upright."""
    stored: io.Image
    """The whole scan as it was read, for its header and its order of axes."""
    times_s: Float[np.ndarray, " frame"]
    numbers: Int[np.ndarray, " frame"]
    artery: Mask | Curve | None
    """What --aif gave."""
    left_out: tuple[int, ...] = ()
    in_scan: Mask | None = None
    """After a correction of motion, the voxels that every frame has measured."""

    def renumbered(self, options: PerfusionOptions) -> PerfusionOptions:
        """With its frame numbers as places among the frames that are left."""

        def place(number: int) -> int:
            return number - sum(gone < number for gone in self.left_out)

        dummies, baseline = options.dummy_frames or 0, options.baseline
        return replace(
            options,
            dummy_frames=options.dummy_frames and place(options.dummy_frames),
            baseline=baseline and max(place(dummies + baseline) - place(dummies), 1),
            arrival=options.arrival and max(place(options.arrival), 1),
            start=options.start and place(options.start),
        )


def read_frames(inputs: list[Path], options: PerfusionOptions) -> Frames:
    series = io.read_frame_series(
        inputs, options.tr_s, slow=options.signal == "concentration", variable=options.variable
    )
    image = io.upright(series.image)
    chosen = select_frames(options.frames, len(series.times_s), fewest=2)
    times_s = series.times_s[chosen] - series.times_s[chosen][0]
    return Frames(
        image=replace(image, data=image.data[..., chosen]),
        stored=series.image,
        times_s=times_s,
        numbers=np.arange(len(times_s)),
        artery=options.aif and _read_artery(options.aif, series, image.grid, chosen),
    )


def _read_artery(path: Path, series: io.FrameSeries, grid: io.Grid, chosen: slice) -> Mask | Curve:
    """A mask on `grid`, or a curve whose times count from the first of the chosen frames."""
    if is_image(path):
        return io.read_mask(path, grid)
    curve = read_curve(path, series, chosen)
    own_s = curve.times_s - series.times_s[chosen][0]
    is_per_frame = np.array_equal(curve.times_s, series.times_s)
    kept = chosen if is_per_frame else slice(None)
    return replace(curve, times_s=own_s[kept], values=curve.values[kept])


def leave_out(frames: Frames, numbers: Sequence[int], reason: str = "") -> Frames:
    """Without the frames of these numbers. With a `reason`, a warning names them."""
    kept = ~np.isin(frames.numbers, numbers)
    if kept.all():
        return frames
    gone = frames.numbers[~kept].tolist()
    named = f"Frame {gone[0]} was" if len(gone) == 1 else f"Frames {str(gone)[1:-1]} were"
    if kept.sum() < 2:
        raise InputError(f"{named} left out: {reason}. Fewer than 2 remain. Check the scan.")
    if reason:
        warn(f"{named} left out: {reason}.")
    artery = frames.artery
    # A curve with a value for each frame was read from the scan, and shares its faults.
    if isinstance(artery, Curve) and np.array_equal(artery.times_s, frames.times_s):
        artery = replace(artery, times_s=artery.times_s[kept], values=artery.values[kept])
    return replace(
        frames,
        image=replace(frames.image, data=frames.image.data[..., kept]),
        times_s=frames.times_s[kept],
        numbers=frames.numbers[kept],
        artery=artery,
        left_out=tuple(sorted([*frames.left_out, *gone])),
    )
