"""`jmr perfusion`: read the inputs, and fit them."""

from pathlib import Path

import numpy as np

from jmr import io, perfusion
from jmr.commands.masks import ChosenMask, given_mask, mean_volume
from jmr.commands.outcome import Outcome
from jmr.commands.perfusion import report
from jmr.commands.perfusion.options import PerfusionOptions
from jmr.commands.run import Run
from jmr.errors import InputError
from jmr.io.acquisition.curves import read_curve
from jmr.io.acquisition.timing import select_frames


def analyse(inputs: list[Path], options: PerfusionOptions, run: Run) -> Outcome:
    image = io.upright(io.read_series(inputs[0], variable=options.variable))
    grid, frames = image.grid, select_frames(options.frames, image.data.shape[3], fewest=2)
    if options.signal is None:
        raise InputError(f"Say what {image.path} holds, with --signal dsc, ct or concentration.")
    frame_time_s = io.read_frame_time_s(image, options.tr_s)
    mask = options.mask and given_mask(options, grid)
    lesion = options.lesion and io.read_mask(options.lesion, grid)
    artery = options.aif and read_curve(options.aif, image)[frames]

    outcome = Outcome(
        title="Tracer transport", grid=grid, sections=[], methods="", monitored="misfit"
    )
    with run.solving(image.path):
        tracer = perfusion.prepare_tracer(
            image.data[..., frames], options.signal, options, mask=mask
        )
        # What may refuse the input comes before the long fit.
        origin = "own" if mask is None else "given"
        run.select_voxels(grid, ChosenMask(tracer.mask, origin, mean_volume(image, frames)))
        midline = None if lesion is None else perfusion.find_midline(tracer.anatomy, grid.affine)
        if lesion is not None and midline is not None:
            outcome.maps["contralateral"] = perfusion.contralateral(
                lesion, tracer.mask, midline, grid.affine
            )
        bolus = None
        if tracer.arrival is not None:
            curves = tracer.concentration[tracer.mask]
            aif = perfusion.arterial_input(curves) if artery is None else tracer.converted(artery)
            bolus = perfusion.bolus_maps(curves, aif, frame_time_s, options)
            report.add_bolus(outcome, bolus, tracer, aif, frame_time_s)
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
    report.add_transport(outcome, fit, tracer, frame_time_s)
    if lesion is not None and midline is not None:
        report.add_lesion(outcome, lesion, midline)
    return report.finished(outcome, fit, bolus, tracer, options)
