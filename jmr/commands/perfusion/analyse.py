"""`jmr perfusion`: read the inputs, and fit them."""

from pathlib import Path

import numpy as np

from jmr import io, perfusion
from jmr.commands.masks import ChosenMask, given_mask, mean_volume
from jmr.commands.outcome import Outcome
from jmr.commands.perfusion import bolus_report, report
from jmr.commands.perfusion.bolus import Bolus, analyse_bolus
from jmr.commands.perfusion.frames import Frames, leave_out, read_frames
from jmr.commands.perfusion.motion import add_motion, correct_motion
from jmr.commands.perfusion.options import PerfusionOptions
from jmr.commands.perfusion.screening import without_spoiled
from jmr.commands.run import Run
from jmr.commands.screening import SCREENING
from jmr.errors import InputError
from jmr.perfusion.bolus.checks import gap_check, length_check
from jmr.scan.checks import Check, announced


def analyse(inputs: list[Path], options: PerfusionOptions, run: Run) -> Outcome:
    if options.signal is None:
        # A fault in the file matters more than the missing flag.
        io.read_series(inputs[0], fewest_volumes=1 + (len(inputs) == 1), variable=options.variable)
        raise InputError(f"Say what {inputs[0]} holds, with --signal dsc, ct or concentration.")
    signal, frames = options.signal, read_frames(inputs, options)
    grid = frames.image.grid
    mask = options.mask and given_mask(options, grid)
    lesion = options.lesion and io.read_mask(options.lesion, grid)

    title = "Bolus perfusion" if options.method == "bolus" else "Tracer transport"
    outcome = Outcome(title=title, grid=grid, sections=[], methods="", monitored="misfit")
    with run.solving(frames.image.path):
        raw = frames.image.data
        frames, correction = correct_motion(frames, options, run.progress)
        if correction is not None:
            frames = leave_out(frames, correction.unaligned, "no alignment with the rest was found")
        run.progress(SCREENING, 0, 1)
        frames = without_spoiled(frames, raw, mask, options, run)
        del raw
        options = frames.renumbered(options)

        tracer = perfusion.prepare_tracer(frames.image.data, signal, options, mask=mask)
        # What may refuse the input comes before the long fit.
        origin = "own" if mask is None else "given"
        run.select_voxels(grid, ChosenMask(tracer.mask, origin, mean_volume(frames.image)))
        midline = None if lesion is None else perfusion.find_midline(tracer.anatomy, grid.affine)
        if lesion is not None and midline is not None:
            outcome.maps["contralateral"] = perfusion.contralateral(
                lesion, tracer.mask, midline, grid.affine
            )

        bolus = fit = None
        if _wants_bolus_maps(tracer, frames.times_s, options):
            run.progress("Mapping the bolus", 0, 1)
            bolus = analyse_bolus(frames, tracer, options)
        if options.method != "bolus":
            run.reserve(frames.image, None, bytes_per_value=60, bytes_per_voxel=1000)
            fit = _fit_transport(tracer, frames.times_s, bolus, grid, options, run)

    checks = _frame_checks(frames, tracer, bolus)
    report.add_preparation(outcome, tracer, frames)
    if fit is not None:
        report.add_transport(outcome, fit, tracer, frames)
    if bolus is not None:
        bolus_report.add_bolus(outcome, bolus, tracer, frames.times_s, options)
    if lesion is not None and midline is not None:
        report.add_lesion(outcome, lesion, midline)
    if correction is not None:
        checks.append(add_motion(outcome, correction, grid, tracer.mask))
    return report.finished(outcome, fit, bolus, tracer, options, announced(*checks))


def _frame_checks(frames: Frames, tracer: perfusion.Tracer, bolus: Bolus | None) -> list[Check]:
    """Whether the frames are enough to follow a bolus in the blood."""
    if tracer.signal == "concentration" and not (bolus and bolus.in_blood):
        return []
    checks = [length_check(tracer, frames.times_s)]
    if frames.left_out:
        checks.append(gap_check(tracer, frames.times_s, frames.numbers, len(frames.left_out)))
    return checks


def _wants_bolus_maps(
    tracer: perfusion.Tracer, times_s: np.ndarray, options: PerfusionOptions
) -> bool:
    """For a bolus in the blood. One that seeps away gets them only if they are asked for."""
    if tracer.arrival is None:
        if options.aif or options.method == "bolus":
            flag = "--aif" if options.aif else "--method bolus"
            fault = "The scan ends before the tracer has fallen from its peak"
            if not tracer.baseline_frames:
                fault = "No bolus rises and falls in the series"
            raise InputError(f"{fault}, so {flag} has no use. Check --frames, or drop it.")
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
    run.progress("Setting up the transport", 0, 1)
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
