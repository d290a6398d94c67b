"""jmr perfusion"""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from jmr.cli.command import Command, Outcome, SeriesOptions
from jmr.errors import InputError
from jmr.settings.perfusion import BolusSettings, PerfusionSettings, Signal

if TYPE_CHECKING:
    from jmr.cli.run import Run


@dataclass(frozen=True, kw_only=True)
class PerfusionOptions(BolusSettings, PerfusionSettings, SeriesOptions):
    signal: Signal | None = None
    """What the series holds. Required."""
    aif: Path | None = None
    """The arterial input: a mask of arterial voxels, or a text file with one value per frame, of
    the same kind as the series. By default it is found."""
    lesion: Path | None = None
    """Mask of a lesion, to compare with its mirror image in every map."""


def analyse(inputs: list[Path], options: PerfusionOptions, run: "Run") -> Outcome:
    """Velocity and diffusivity of a tracer, and blood flow from a bolus."""
    import numpy as np

    from jmr import io, perfusion
    from jmr.cli import perfusion_results as results
    from jmr.io.curves import read_curve
    from jmr.io.timing import select_frames

    image = io.upright(io.read_series(inputs[0]))
    grid, frames = image.grid, select_frames(options.frames, image.data.shape[3], fewest=2)
    if options.signal is None:
        raise InputError(f"Say what {image.path} holds, with --signal dsc, ct or concentration.")
    frame_time_s = io.read_frame_time_s(image, options.tr_s)
    mask, lesion = (path and io.read_mask(path, grid) for path in (options.mask, options.lesion))
    artery = options.aif and read_curve(options.aif, image)[frames]

    outcome = Outcome(
        title="Tracer transport", grid=grid, sections=[], methods="", monitored="misfit"
    )
    with run.solving(image.path):
        tracer = perfusion.prepare_tracer(
            image.data[..., frames], options.signal, options, mask=mask
        )
        # What may refuse the input comes before the long fit.
        midline = None if lesion is None else perfusion.find_midline(tracer.anatomy, grid.affine)
        if lesion is not None and midline is not None:
            outcome.maps["contralateral"] = perfusion.contralateral(
                lesion, tracer.mask, midline, grid.affine
            )
        if tracer.arrival is not None:
            curves = tracer.concentration[tracer.mask]
            aif = perfusion.arterial_input(curves) if artery is None else tracer.converted(artery)
            results.add_bolus(
                outcome,
                perfusion.bolus_maps(curves, aif, frame_time_s, options),
                tracer,
                aif,
                frame_time_s,
            )
        elif artery is not None:
            raise InputError(
                "No bolus rises and falls in the series, so --aif has no use. Drop it."
            )
        run.reserve(image, None, bytes_per_value=60, bytes_per_voxel=1000)
        checkpoint = run.checkpoint()
        fit = perfusion.fit_perfusion(
            tracer.concentration[..., tracer.start :],
            frame_time_s,
            options,
            mask=tracer.mask,
            voxel_size_mm=grid.voxel_size_mm,
            axial_axis=int(np.abs(grid.axes[2]).argmax()),
            seed=options.seed,
            progress=run.progress,
            resume=run.resumed(checkpoint),
            on_checkpoint=checkpoint.save_when_due,
        )
    results.add_transport(outcome, fit, tracer, frame_time_s)
    if lesion is not None and midline is not None:
        results.add_lesion(outcome, lesion, midline)
    return results.finished(outcome, fit, tracer, options)


COMMAND = Command(
    name="perfusion", options=PerfusionOptions, analyse=analyse, inputs="One 4-D NIfTI file."
)
