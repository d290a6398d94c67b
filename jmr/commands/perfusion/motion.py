"""The head's motion in `jmr perfusion`: correcting it, and its table, figure and check."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jmr import io, scan
from jmr.commands.outcome import Outcome
from jmr.commands.perfusion.frames import Frames, Mask
from jmr.commands.perfusion.options import PerfusionOptions
from jmr.io.files import format_tsv
from jmr.numerics import Progress
from jmr.plot.curves import curves_drawing
from jmr.plot.report import Section

_MOST_CORRECTED_MM = 10.0
"""Beyond this, the field's distortions and the slices that a tissue lies in have changed too."""
_MOST_LOST = 0.4
"""Of the mask. Tissue that has left the scan takes its curve from the nearest that has not."""


@dataclass(frozen=True)
class Correction:
    """The motion of all the chosen frames, and their times."""

    motion: scan.Motion
    times_s: Float[np.ndarray, " frame"]
    in_scan: Mask

    @property
    def unaligned(self) -> list[int]:
        return np.flatnonzero(~self.motion.aligned).tolist()


def correct_motion(
    frames: Frames, options: PerfusionOptions, progress: Progress
) -> tuple[Frames, Correction | None]:
    """A series of concentrations shows no anatomy to follow, and stays as it is."""
    if options.motion == "ignore" or options.signal == "concentration":
        return frames, None
    image, size_mm = frames.image, frames.image.grid.voxel_size_mm
    motion = scan.find_motion(
        image.data, size_mm, slice_axis=thickest_axis(image.grid), progress=progress
    )
    data = scan.undo_motion(
        image.data, motion, magnitudes=options.signal == "dsc", progress=progress
    )
    correction = Correction(motion, frames.times_s, motion.stays_in_scan())
    return replace(frames, image=replace(image, data=data), in_scan=correction.in_scan), correction


def thickest_axis(grid: io.Grid) -> int:
    """The axis that most likely counts the slices."""
    thickness = np.where(np.array(grid.shape) == 1, np.inf, grid.voxel_size_mm.round(3))
    return max(range(3), key=lambda axis: (thickness[axis], axis))


def add_motion(outcome: Outcome, correction: Correction, grid: io.Grid, mask: Mask) -> scan.Check:
    motion, times_s = correction.motion, correction.times_s
    shifts_mm, turns = (grid.to_world(own) for own in np.split(motion.poses, 2, axis=1))
    columns = {f"shift_{axis}_mm": own for axis, own in zip("xyz", shifts_mm.T, strict=True)}
    columns |= {f"turn_{a}_deg": own for a, own in zip("xyz", np.rad2deg(turns).T, strict=True)}
    displacements_mm = motion.displacements_mm(mask)
    table = {
        name: np.where(motion.aligned, values.round(4) + 0, np.nan)
        for name, values in (columns | {"displacement_mm": displacements_mm}).items()
    }
    outcome.files["motion.tsv"] = format_tsv(
        {"frame": np.arange(len(times_s)), "time_s": times_s} | table
    )
    curves = {name.replace("_", " ").rpartition(" ")[0]: (times_s, table[name]) for name in columns}
    outcome.sections.append(
        Section(
            "Motion",
            "How far the head had shifted and turned in each frame, in the scanner's axes: x to "
            "the right, y to the front, and z up. Each frame was moved back before the fit.",
            curves_drawing(curves, "time (s)", "shift (mm) or turn (°)"),
        )
    )
    outcome.summary["largest_motion_mm"] = moved_mm = float(displacements_mm.max())
    lost = 1 - correction.in_scan[mask].mean()
    leaving = f" At some time, {lost:.0%} of the mask left the scan." * bool(lost >= 0.01)
    return scan.Check.of(
        "motion",
        moved_mm <= _MOST_CORRECTED_MM and lost <= _MOST_LOST,
        moved_mm,
        f"The head moved by up to {moved_mm:.2g} mm, which was corrected.{leaving}",
        "No rigid correction undoes all that so much motion does to the images. Look at "
        "motion.tsv, and choose a calmer stretch with --frames if there is one.",
    )
