"""jmr pulse"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from jmr.cli.command import Command, Outcome, SeriesOptions
from jmr.settings.base import POSITIVE
from jmr.settings.pulse import PulseSettings, SliceOrder

if TYPE_CHECKING:
    from jmr.cli.run import Run


@dataclass(frozen=True, kw_only=True)
class PulseOptions(PulseSettings, SeriesOptions):
    slice_order: SliceOrder | None = None
    """Order of the slices in time; `interleaved` starts with the first slice and `-even` with the
    second. By default, from SliceTiming in the sidecar."""
    multiband: Annotated[int, POSITIVE] = 1
    """Slices excited at once, with --slice-order."""


def analyse(inputs: list[Path], options: PulseOptions, run: "Run") -> Outcome:
    """Pulse-wave velocity from an EPI series."""
    import numpy as np

    from jmr import io, plot, pulse
    from jmr.io.timing import select_frames
    from jmr.numerics.foreground import dilated
    from jmr.plot.report import Section

    image = io.read_series(inputs[0])
    grid, frames = image.grid, select_frames(options.frames, image.data.shape[3], fewest=2)
    frame_time_s = io.read_frame_time_s(image, options.tr_s)
    timing = io.read_slice_timing(image, frame_time_s, options.slice_order, options.multiband)
    mask = run.mask(options.mask, image, frames)
    if options.mask is None:
        mask = dilated(mask, 2)  # a wave's nodes are dark, and must not cut its vessel
    acquisition = pulse.EpiAcquisition(
        grid.voxel_size_mm, frame_time_s, timing.times_s, timing.axis
    )
    with run.solving(image.path):
        series = image.data[..., frames]
        fit = pulse.fit_pulse(series, acquisition, options, mask=mask, progress=run.progress)

    velocity = grid.to_world(fit.velocity_mm_s)
    speed = np.linalg.norm(velocity, axis=-1)
    projections = plot.projection_figure(velocity, grid.affine, "speed (mm/s)")
    return Outcome(
        title="Pulse waves",
        grid=grid,
        maps={
            "velocity": velocity,
            "speed": speed,
            "direction_rgb": plot.direction_colours(velocity),
            "mask": fit.mask,
        },
        summary={
            "voxels": int(fit.mask.sum()),
            "frames": series.shape[3],
            "frame_time_s": frame_time_s,
            "top_speed_mm_per_s": float(speed.max()),
            "resolved_speed_mm_per_s": fit.resolved_speed_mm_s,
        },
        sections=[Section("Maximum-intensity projections", figure=projections)],
        methods=(
            "The velocity was found by inverting the advection equation on the slices' own "
            "acquisition times, by accelerated steepest descent with shrinkage and a divergence "
            "term (S. Hubmer, A. Neubauer, R. Ramlau and H. U. Voss, On the Parameter Estimation "
            "Problem of Magnetic Resonance Advection Imaging, DK-Report 2016-05, Linz, 2016)."
        ),
        convergence=fit,
        monitored="residual norm",
    )


COMMAND = Command(name="pulse", options=PulseOptions, analyse=analyse, inputs="One 4-D NIfTI file.")
