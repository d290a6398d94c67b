"""`jmr perfusion`: read the inputs, and fit them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jmr import io, perfusion
from jmr.commands.masks import ChosenMask, given_mask, mean_volume
from jmr.commands.outcome import Outcome
from jmr.commands.perfusion import bolus_report, report
from jmr.commands.perfusion.bolus import Bolus, analyse_bolus, read_artery
from jmr.commands.perfusion.options import PerfusionOptions
from jmr.commands.run import Run
from jmr.errors import InputError
from jmr.io.acquisition.timing import select_frames


def analyse(inputs: list[Path], options: PerfusionOptions, run: Run) -> Outcome:
    if options.signal is None:
        # A fault in the file matters more than the missing flag.
        io.read_series(inputs[0], fewest_volumes=1 + (len(inputs) == 1), variable=options.variable)
        raise InputError(f"Say what {inputs[0]} holds, with --signal dsc, ct or concentration.")
    series = io.read_frame_series(
        inputs, options.tr_s, slow=options.signal == "concentration", variable=options.variable
    )
    image = io.upright(series.image)
    grid, frames = image.grid, select_frames(options.frames, len(series.times_s), fewest=2)
    times_s = series.times_s[frames] - series.times_s[frames][0]
    mask = options.mask and given_mask(options, grid)
    lesion = options.lesion and io.read_mask(options.lesion, grid)
    artery = options.aif and read_artery(options.aif, series, grid, frames)

    title = "Bolus perfusion" if options.method == "bolus" else "Tracer transport"
    outcome = Outcome(title=title, grid=grid, sections=[], methods="", monitored="misfit")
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
        bolus = fit = None
        if _wants_bolus_maps(tracer, times_s, options):
            chosen = replace(image, data=image.data[..., frames])
            bolus = analyse_bolus(chosen, series.image, times_s, tracer, artery, options)
        if options.method != "bolus":
            run.reserve(image, None, bytes_per_value=60, bytes_per_voxel=1000)
            fit = _fit_transport(tracer, times_s, bolus, grid, options, run)

    report.add_preparation(outcome, tracer, times_s)
    if fit is not None:
        report.add_transport(outcome, fit, tracer, times_s)
    if bolus is not None:
        bolus_report.add_bolus(outcome, bolus, tracer, times_s)
    if lesion is not None and midline is not None:
        report.add_lesion(outcome, lesion, midline)
    return report.finished(outcome, fit, bolus, tracer, options)


def _wants_bolus_maps(
    tracer: perfusion.Tracer, times_s: np.ndarray, options: PerfusionOptions
) -> bool:
    """For a bolus in the blood. One that seeps away gets them only if they are asked for."""
    if tracer.arrival is None:
        if options.aif or options.method == "bolus":
            flag = "--aif" if options.aif else "--method bolus"
            raise InputError(
                f"No bolus rises and falls in the series, so {flag} has no use. Drop it."
            )
        return False
    asked = options.method == "bolus" or options.aif or options.deconvolution != "model"
    return bool(asked) or tracer.is_in_blood(times_s)


def _fit_transport(
    tracer: perfusion.Tracer,
    times_s: np.ndarray,
    bolus: Bolus | None,
    grid: io.Grid,
    options: PerfusionOptions,
    run: Run,
) -> perfusion.PerfusionFit:
    """From before a bolus, if the model lets that arrive. Otherwise from `tracer.start`."""
    aif = bolus.aif if bolus is not None and bolus.in_blood and options.exchanges else None
    first = tracer.start
    if aif is not None and tracer.arrival is not None and options.start is None:
        first = max(tracer.arrival - 1, tracer.dummy_frames)
    checkpoint = run.checkpoint()
    return perfusion.fit_perfusion(
        tracer.concentration[..., first:],
        times_s[first:],
        options,
        mask=tracer.mask,
        voxel_size_mm=grid.voxel_size_mm,
        axial_axis=int(np.abs(grid.axes[2]).argmax()),
        aif=aif,
        seed=options.seed,
        progress=run.progress,
        resume=run.resumed(checkpoint),
        on_checkpoint=checkpoint.save_when_due,
    )
