"""jmr perfusion"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from jmr.cli.command import Command, Outcome, SeriesOptions
from jmr.errors import InputError
from jmr.settings.perfusion import PerfusionSettings

if TYPE_CHECKING:
    from jmr.cli.run import Run


@dataclass(frozen=True, kw_only=True)
class PerfusionOptions(PerfusionSettings, SeriesOptions):
    signal: Literal["concentration"] | None = None
    """What the series holds. Required."""


def analyse(inputs: list[Path], options: PerfusionOptions, run: "Run") -> Outcome:
    """Velocity and diffusivity of a tracer from its concentration over time."""
    import numpy as np

    from jmr import io, perfusion, plot
    from jmr.io.timing import select_frames
    from jmr.plot.maps import DIRECTION_KEY
    from jmr.plot.report import Section

    image = io.read_series(inputs[0])
    grid, frames = image.grid, select_frames(options.frames, image.data.shape[3], fewest=2)
    if options.signal is None:
        raise InputError(f"Say what {image.path} holds, with --signal concentration.")
    frame_time_s = io.read_frame_time_s(image, options.tr_s)
    mask = run.mask(options.mask, image, frames)
    with run.solving(image.path):
        fit = perfusion.fit_perfusion(
            image.data[..., frames],
            frame_time_s,
            options,
            mask=mask,
            voxel_size_mm=grid.voxel_size_mm,
            progress=run.progress,
        )

    velocity = grid.to_world(fit.velocity_mm_s)
    maps = {
        "velocity": velocity,
        "speed": np.linalg.norm(velocity, axis=-1),
        "diffusivity": fit.diffusivity_mm2_s,
        "peclet": fit.peclet,
        "direction_rgb": plot.direction_colours(velocity),
        "mask": fit.mask,
    }
    layers = [
        plot.Layer(maps["speed"], "speed (mm/s)", colours="magma"),
        plot.Layer(maps["direction_rgb"], DIRECTION_KEY),
        plot.Layer(maps["diffusivity"], "diffusivity (mm²/s)"),
    ]
    return Outcome(
        title="Tracer transport",
        grid=grid,
        maps=maps,
        summary={
            "voxels": int(fit.mask.sum()),
            "frame_time_s": frame_time_s,
            "mean_speed_mm_per_s": float(maps["speed"][fit.mask].mean()),
            "mean_diffusivity_mm2_per_s": float(maps["diffusivity"][fit.mask].mean()),
            "misfit_relative_to_no_change": fit.relative_misfit,
        },
        sections=[Section("Maps", figure=plot.map_figure(layers, grid.affine))],
        methods=(
            "A divergence-free velocity and a non-negative diffusivity were fitted to the "
            "concentration through the advection-diffusion equation (P. Liu, Y. Z. Lee, "
            "S. R. Aylward and M. Niethammer, Perfusion Imaging: An Advection Diffusion Approach, "
            "IEEE Trans Med Imaging 40:3424, 2021), with fourth-order differences and L-BFGS."
        ),
        convergence=fit,
        monitored="objective",
    )


COMMAND = Command(
    name="perfusion", options=PerfusionOptions, analyse=analyse, inputs="One 4-D NIfTI file."
)
