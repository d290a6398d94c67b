"""`jmr pulse`: read the inputs, and fit them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jmr import io, pulse
from jmr.commands.masks import ChosenMask, given_mask, mean_volume, require_foreground
from jmr.commands.outcome import Outcome
from jmr.commands.pulse.cleaning import with_cleaned
from jmr.commands.pulse.options import PulseOptions
from jmr.commands.pulse.report import pulse_outcome
from jmr.commands.run import Run
from jmr.commands.screening import Screened, screened
from jmr.errors import InputError
from jmr.io import Image
from jmr.io.acquisition.physio import read_cardiac_trace
from jmr.io.acquisition.timing import even_spacing_s, read_frame_starts_s, select_frames
from jmr.pulse import EpiAcquisition, GatedFit
from jmr.pulse.inputs import named_method
from jmr.scan import Expectation, Family
from jmr.scan.foreground import dilated, foreground
from jmr.scan.screening.findings import Wording
from jmr.scan.values import value_checks
from jmr.settings.pulse import PulseMethod

_BYTES_PER_VALUE = {"mrai": 120, "centred": 50, "regression": 16, "gated": 6}
_TOLERANCE = 0.02
"""Of a frame's signal. Breathing changes the whole brain's by about one percent."""


def analyse(inputs: list[Path], options: PulseOptions, run: Run) -> Outcome:
    if options.clean:  # no other method may take over if there is no heartbeat
        options = replace(options, method="gated")
    method = named_method(options, bool(options.physio or options.labels))
    image = io.read_series(inputs[0], variable=options.variable)
    frames = select_frames(options.frames, image.data.shape[3], fewest=2)
    starts_s = read_frame_starts_s(image, options.tr_s)[frames]
    chosen = _mask(method, options, image, frames)
    mask = run.select_voxels(image.grid, chosen)
    found = _screened(image, frames, chosen, options)
    # The frames keep their times, so predictions stand in for bad ones between sound ones.
    sound = np.flatnonzero(~found.left_out)
    kept = slice(sound[0], sound[-1] + 1)
    starts_s = starts_s[kept]
    acquisition = _acquisition(image, starts_s, method, options)
    acquired = replace(image, data=image.data[..., frames][..., kept]) if options.clean else None
    image = replace(image, data=run.accept(found)[..., kept])

    def reserve(used: PulseMethod) -> None:
        per_value, per_voxel = _BYTES_PER_VALUE[used], 1000 if used == "gated" else 500
        run.reserve(image, None, bytes_per_value=per_value, bytes_per_voxel=per_voxel)

    reserve(method or "gated")  # the search for a heartbeat needs as much as the gated fit
    recording = None if options.physio is None else _recording(options.physio, float(starts_s[0]))
    labels = None if options.labels is None else io.read_labels(options.labels, image.grid)
    files = ", ".join(str(path) for path in (image.path, options.physio, options.labels) if path)
    with run.solving(files):
        fit = pulse.fit_pulse(
            image.data,
            acquisition,
            options,
            mask=mask,
            recording=recording,
            labels=labels,
            progress=run.progress,
            on_no_heartbeat=lambda: reserve("centred"),
        )
    facts = {
        "method": "gated" if isinstance(fit, GatedFit) else method or "centred",
        "frames": len(starts_s),
        "frame_time_s": acquisition.frame_time_s,
    }
    outcome = pulse_outcome(
        fit, image.grid, options, facts, float(starts_s[0]), image.data, run.labels
    )
    if acquired is None:
        return outcome
    assert isinstance(fit, GatedFit) and fit.heartbeat is not None
    return with_cleaned(outcome, acquired, acquisition, fit.heartbeat, run.progress)


def _screened(image: Image, frames: slice, mask: ChosenMask, options: PulseOptions) -> Screened:
    numbers = np.arange(image.data.shape[3])[frames]
    wording = Wording(
        "frame",
        "frames",
        numbers,
        if_moved="Choose a still stretch with --frames.",
        if_spoiled="Choose a sound stretch with --frames.",
    )
    expectation = Expectation(
        families=[Family.in_time(len(numbers))], tolerance=_TOLERANCE, is_still=False
    )
    head = foreground(mask.anatomy) if mask.origin == "whole" else mask.voxels
    used = replace(image, data=image.data[..., frames])
    checks = value_checks(used.data, head, signed=True)  # a wave may swing about zero
    return screened(used, head, expectation, wording, options, checks)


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


def _recording(path: Path, skipped_s: float) -> pulse.PulseRecording:
    trace = read_cardiac_trace(path)
    return pulse.PulseRecording(trace.values, trace.sampling_hz, trace.start_s - skipped_s)
