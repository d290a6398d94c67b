"""`jmr pulse`: read the inputs, and fit them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jmr import io, pulse
from jmr.commands.masks import ChosenMask, given_mask, mean_volume, require_foreground
from jmr.commands.outcome import Outcome
from jmr.commands.pulse.options import PulseOptions
from jmr.commands.pulse.report import pulse_outcome
from jmr.commands.run import Run
from jmr.errors import InputError
from jmr.io import Image
from jmr.io.acquisition.physio import read_cardiac_trace
from jmr.io.acquisition.timing import select_frames
from jmr.pulse import EpiAcquisition, GatedFit
from jmr.pulse.inputs import warn_of_idle_settings
from jmr.scan.foreground import dilated

_BYTES_PER_VALUE = {"mrai": 120, "centred": 50}


def analyse(inputs: list[Path], options: PulseOptions, run: Run) -> Outcome:
    method = _method(options)
    image = io.read_series(inputs[0], variable=options.variable)
    frames = select_frames(options.frames, image.data.shape[3], fewest=2)
    frame_time_s = io.read_frame_time_s(image, options.tr_s)
    timing = io.read_slice_timing(image, frame_time_s, options.slice_order, options.multiband)
    acquisition = pulse.EpiAcquisition(
        image.grid.voxel_size_mm, frame_time_s, timing.times_s, timing.axis
    )
    mask = run.select_voxels(image.grid, _mask(method, options, image, frames))
    run.reserve(
        replace(image, data=image.data[..., frames]),
        None,
        bytes_per_value=_BYTES_PER_VALUE.get(method, 16),
        bytes_per_voxel=500,
    )
    if method == "gated":
        if timing.corrected:
            raise InputError(
                f"The slice timing of {image.path} was corrected, which destroys the pulse in it. "
                "Give the scan as it was acquired."
            )
        fit = _fit_gated(image, frames, acquisition, mask, options, run)
    else:
        with run.solving(image.path):
            series = image.data[..., frames]
            fit = pulse.fit_pulse(series, acquisition, options, mask=mask, progress=run.progress)
    facts = {"method": method, "frames": frames.stop - frames.start, "frame_time_s": frame_time_s}
    return pulse_outcome(fit, image.grid, options, facts)


def _method(options: PulseOptions) -> str:
    method = options.method or ("gated" if options.physio else "centred")
    if method == "gated" and options.physio is None:
        raise InputError("The gated method needs a pulse recording. Give one with --physio.")
    if method != "gated" and (options.physio or options.labels):
        raise InputError(
            f"--physio and --labels belong to the gated method, not to {method}. "
            "Give --physio without another --method, or drop them."
        )
    return method


def _mask(method: str, options: PulseOptions, image: Image, frames: slice) -> ChosenMask:
    anatomy = mean_volume(image, frames)
    if options.mask is not None:
        return ChosenMask(given_mask(options, image.grid), "given", anatomy)
    if method in ("centred", "gated"):  # these find the vessels by their change, however dark
        return ChosenMask(np.ones(image.grid.shape, bool), "whole", anatomy)
    # A wave's dark nodes must not cut its vessel.
    return ChosenMask(dilated(require_foreground(image, anatomy), 2), "own", anatomy)


def _fit_gated(
    image: Image,
    frames: slice,
    acquisition: EpiAcquisition,
    mask: np.ndarray,
    options: PulseOptions,
    run: Run,
) -> GatedFit:

    assert options.physio is not None
    warn_of_idle_settings(options)
    trace = read_cardiac_trace(options.physio)
    skipped_s = frames.start * float(np.asarray(acquisition.frame_time_s))
    recording = pulse.PulseRecording(trace.values, trace.sampling_hz, trace.start_s - skipped_s)
    labels = None if options.labels is None else io.read_labels(options.labels, image.grid)
    files = ", ".join(str(path) for path in (image.path, options.physio, options.labels) if path)
    with run.solving(files):
        series = image.data[..., frames]
        return pulse.fit_gated(
            series, acquisition, recording, mask=mask, labels=labels, progress=run.progress
        )
