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
from jmr.errors import InputError, warn
from jmr.io import Image
from jmr.io.acquisition.physio import read_cardiac_trace
from jmr.io.acquisition.timing import even_spacing_s, read_frame_starts_s, select_frames
from jmr.pulse import EpiAcquisition, GatedFit
from jmr.pulse.heart.search import NOT_FOUND
from jmr.pulse.inputs import warn_of_idle_settings
from jmr.scan.foreground import dilated
from jmr.settings.pulse import PulseMethod

_BYTES_PER_VALUE = {"mrai": 120, "centred": 50, "regression": 16, "gated": 6}


def analyse(inputs: list[Path], options: PulseOptions, run: Run) -> Outcome:
    method = _named_method(options)
    image = io.read_series(inputs[0], variable=options.variable)
    frames = select_frames(options.frames, image.data.shape[3], fewest=2)
    starts_s = read_frame_starts_s(image, options.tr_s)[frames]
    acquisition = _acquisition(image, starts_s, method, options)
    mask = run.select_voxels(image.grid, _mask(method, options, image, frames))
    image = replace(image, data=image.data[..., frames])

    fit = None
    if method in (None, "gated"):
        fit = _fit_gated(image, float(starts_s[0]), acquisition, mask, method, options, run)
    if fit is None:
        method = method or "centred"
        run.reserve(image, None, bytes_per_value=_BYTES_PER_VALUE[method], bytes_per_voxel=500)
        settings = replace(options, method=method)
        with run.solving(image.path):
            fit = pulse.fit_pulse(
                image.data, acquisition, settings, mask=mask, progress=run.progress
            )
    facts = {
        "method": "gated" if isinstance(fit, GatedFit) else method,
        "frames": len(starts_s),
        "frame_time_s": acquisition.frame_time_s,
    }
    return pulse_outcome(fit, image.grid, options, facts, float(starts_s[0]))


def _named_method(options: PulseOptions) -> PulseMethod | None:
    """None leaves the choice to the images."""
    of_gated = options.physio or options.labels
    if of_gated and options.method not in (None, "gated"):
        raise InputError(
            f"--physio and --labels belong to the gated method, not to {options.method}. "
            "Drop them, or --method."
        )
    return "gated" if of_gated else options.method


def _acquisition(
    image: Image, starts_s: np.ndarray, method: str | None, options: PulseOptions
) -> EpiAcquisition:
    even_s = even_spacing_s(starts_s)
    frame_time_s = round(even_s or float(np.median(np.diff(starts_s))), 9)
    timing = io.read_slice_timing(image, frame_time_s, options.slice_order, options.multiband)
    if timing.corrected and method == "gated":
        raise InputError(
            f"The slice timing of {image.path} was corrected, which destroys the pulse in it. "
            "Give the scan as it was acquired."
        )
    uneven_s = None if even_s else starts_s - starts_s[0]
    return EpiAcquisition(
        image.grid.voxel_size_mm, frame_time_s, timing.times_s, timing.axis, uneven_s
    )


def _mask(method: str | None, options: PulseOptions, image: Image, frames: slice) -> ChosenMask:
    anatomy = mean_volume(image, frames)
    if options.mask is not None:
        return ChosenMask(given_mask(options, image.grid), "given", anatomy)
    if method in (None, "centred", "gated"):  # these find the vessels by their change, however dark
        return ChosenMask(np.ones(image.grid.shape, bool), "whole", anatomy)
    # A wave's dark nodes must not cut its vessel.
    return ChosenMask(dilated(require_foreground(image, anatomy), 2), "own", anatomy)


def _fit_gated(
    image: Image,
    skipped_s: float,
    acquisition: EpiAcquisition,
    mask: np.ndarray,
    method: str | None,
    options: PulseOptions,
    run: Run,
) -> GatedFit | None:
    """None if there is no heartbeat, and the `method` does not insist on one."""
    run.reserve(image, None, bytes_per_value=_BYTES_PER_VALUE["gated"], bytes_per_voxel=1000)
    recording = heartbeat = None
    if options.physio is not None:
        if options.heart_rate_bpm is not None:
            warn("'heart-rate' has no effect with a recording.")
        trace = read_cardiac_trace(options.physio)
        recording = pulse.PulseRecording(trace.values, trace.sampling_hz, trace.start_s - skipped_s)
    labels = None if options.labels is None else io.read_labels(options.labels, image.grid)
    files = ", ".join(str(path) for path in (image.path, options.physio, options.labels) if path)
    with run.solving(files):
        if recording is None:
            heartbeat = pulse.find_heartbeat(
                image.data,
                acquisition,
                mask=mask,
                near_bpm=options.heart_rate_bpm,
                progress=run.progress,
            )
            if heartbeat is None and method is None:
                return None
            if heartbeat is None:
                raise InputError(NOT_FOUND)
        warn_of_idle_settings(options)
        return pulse.fit_gated(
            image.data,
            acquisition,
            recording,
            heartbeat=heartbeat,
            mask=mask,
            labels=labels,
            speed_per=options.speed_per,
            progress=run.progress,
        )
