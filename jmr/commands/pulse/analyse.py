"""`jmr pulse`: read the inputs, and fit them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jmr import io, pulse
from jmr.commands.masks import ChosenMask, given_mask, mean_volume, require_foreground
from jmr.commands.outcome import Outcome
from jmr.commands.pulse.cleaning import with_cleaned
from jmr.commands.pulse.options import PulseOptions
from jmr.commands.pulse.report import pulse_outcome
from jmr.commands.run import Run
from jmr.commands.screening import SCREENING, Screened, screened
from jmr.errors import InputError
from jmr.io import Image
from jmr.io.acquisition.physio import read_cardiac_trace
from jmr.io.acquisition.timing import even_spacing_s, read_frame_starts_s, select_frames
from jmr.pulse import EpiAcquisition
from jmr.pulse.fit import fit_if_beating
from jmr.pulse.inputs import named_method
from jmr.scan import Expectation, Family
from jmr.scan.foreground import dilated, foreground
from jmr.scan.screening.findings import Wording
from jmr.scan.values import value_checks
from jmr.settings.pulse import PulseMethod

_BYTES_PER_VALUE = {"mrai": 120, "centred": 50, "regression": 16, "gated": 6}
_BYTES_PER_CLEANED_VALUE = 4
_TOLERANCE = 0.02
"""Of a frame's signal. Breathing changes the whole brain's by about one percent."""


@dataclass(frozen=True)
class _Scan:
    """The chosen frames of a file, with what is known to be wrong with them."""

    file: Image
    screened: Screened
    starts_s: Float[np.ndarray, " frame"]
    mask: Bool[np.ndarray, "x y z"]

    @property
    def sound_span(self) -> slice:
        """From the first frame that is not left out to the last."""
        sound = np.flatnonzero(~self.screened.left_out)
        return slice(sound[0], sound[-1] + 1)

    def facts(self, method: PulseMethod, acquisition: EpiAcquisition) -> dict[str, Any]:
        frames = len(self.starts_s[self.sound_span])
        return {"method": method, "frames": frames, "frame_time_s": acquisition.frame_time_s}


def analyse(inputs: list[Path], options: PulseOptions, run: Run) -> Outcome:
    if options.clean:  # no other method may take over if there is no heartbeat
        options = replace(options, method="gated")
    options = replace(options, method=named_method(options, bool(options.physio or options.labels)))
    file = io.read_series(inputs[0], variable=options.variable)
    frames = select_frames(options.frames, file.data.shape[3], fewest=2)
    starts_s = read_frame_starts_s(file, options.tr_s)[frames]
    chosen = _mask(options, file, frames)
    mask = run.select_voxels(file.grid, chosen)
    run.progress(SCREENING, 0, 1)
    scan = _Scan(file, _screened(file, frames, chosen, options), starts_s, mask)
    if options.method in (None, "gated") and (outcome := _gated(scan, options, run)):
        return outcome
    return _slow_waves(scan, options, run)


def _gated(scan: _Scan, options: PulseOptions, run: Run) -> Outcome | None:
    """Bad frames and slices keep their times and have no weight. None if there is no heartbeat."""
    image, first_s = scan.screened.image, float(scan.starts_s[0])
    acquisition = _acquisition(scan.file, scan.starts_s, options)
    per_value = _BYTES_PER_VALUE["gated"] + _BYTES_PER_CLEANED_VALUE * options.clean
    run.reserve(image, None, bytes_per_value=per_value, bytes_per_voxel=1000)
    recording = None if options.physio is None else _recording(options.physio, scan.file, first_s)
    labels = None if options.labels is None else io.read_labels(options.labels, image.grid)
    usable = scan.screened.usable(acquisition.slice_axis)
    wording = replace(scan.screened.wording, of_bad_slices="The fit leaves out bad slices")
    run.screened = replace(scan.screened, wording=wording)
    files = ", ".join(str(path) for path in (image.path, options.physio, options.labels) if path)
    with run.solving(files):
        fit = fit_if_beating(
            image.data, acquisition, options, scan.mask, recording, labels, usable, run.progress
        )
    if fit is None or fit.heartbeat is None:
        return None
    run.screened.announce()
    facts = scan.facts("gated", acquisition)
    outcome = pulse_outcome(fit, image.grid, options, facts, first_s, image.data, run.labels)
    if not options.clean:
        return outcome
    return with_cleaned(outcome, image, acquisition, fit.heartbeat, run.progress)


def _slow_waves(scan: _Scan, options: PulseOptions, run: Run) -> Outcome:
    """These methods need every frame, so predictions stand in for bad ones between sound ones."""
    method, starts_s = options.method or "centred", scan.starts_s[scan.sound_span]
    acquisition = _acquisition(scan.file, starts_s, options)
    image = replace(scan.file, data=run.accept(scan.screened)[..., scan.sound_span])
    run.reserve(image, None, bytes_per_value=_BYTES_PER_VALUE[method], bytes_per_voxel=500)
    with run.solving(image.path):
        settings = replace(options, method=method)
        fit = pulse.fit_pulse(
            image.data, acquisition, settings, mask=scan.mask, progress=run.progress
        )
    facts, first_s = scan.facts(method, acquisition), float(starts_s[0])
    return pulse_outcome(fit, image.grid, options, facts, first_s, image.data, run.labels)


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
        families=[Family.in_time(len(numbers))],
        tolerance=_TOLERANCE,
        is_still=False,
        is_raw_run=True,
    )
    head = foreground(mask.anatomy) if mask.origin == "whole" else mask.voxels
    used = replace(image, data=image.data[..., frames])
    checks = value_checks(used.data, head, signed=True)  # a wave may swing about zero
    return screened(used, head, expectation, wording, options, checks)


def _acquisition(image: Image, starts_s: np.ndarray, options: PulseOptions) -> EpiAcquisition:
    even_s = even_spacing_s(starts_s)
    frame_time_s = round(even_s or float(np.median(np.diff(starts_s))), 9)
    timing = io.read_slice_timing(image, frame_time_s, options.slice_order, options.multiband)
    if timing.corrected and options.method == "gated":
        raise InputError(
            f"The slice timing of {image.path} was corrected, which destroys the pulse in it. "
            "Give the scan as it was acquired."
        )
    uneven_s = None if even_s else starts_s - starts_s[0]
    return EpiAcquisition(
        image.grid.voxel_size_mm, frame_time_s, timing.times_s, timing.axis, uneven_s
    )


def _mask(options: PulseOptions, image: Image, frames: slice) -> ChosenMask:
    anatomy = mean_volume(image, frames)
    if options.mask is not None:
        return ChosenMask(given_mask(options, image.grid), "given", anatomy)
    if options.method in (None, "centred", "gated"):  # these find vessels, however dark
        return ChosenMask(np.ones(image.grid.shape, bool), "whole", anatomy)
    # A wave's dark nodes must not cut its vessel.
    return ChosenMask(dilated(require_foreground(image, anatomy), 2), "own", anatomy)


def _recording(path: Path, file: Image, skipped_s: float) -> pulse.PulseRecording:
    trace = read_cardiac_trace(path, file)
    return pulse.PulseRecording(trace.values, trace.sampling_hz, trace.start_s - skipped_s)
