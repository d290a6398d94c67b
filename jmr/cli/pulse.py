"""jmr pulse"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from jmr.cli.command import Command, Outcome, SeriesOptions
from jmr.errors import InputError
from jmr.settings.base import POSITIVE
from jmr.settings.pulse import PulseSettings, SliceOrder

if TYPE_CHECKING:
    import numpy as np

    from jmr.cli.run import Run
    from jmr.io import Image
    from jmr.pulse import EpiAcquisition, GatedFit

_BYTES_PER_VALUE = {"mrai": 120, "centred": 50}


@dataclass(frozen=True, kw_only=True)
class PulseOptions(PulseSettings, SeriesOptions):
    slice_order: SliceOrder | None = None
    """Order of the slices in time; `interleaved` starts with the first slice and `-even` with the
    second. By default, from SliceTiming in the sidecar."""
    multiband: Annotated[int, POSITIVE] = 1
    """Slices excited at once, with --slice-order."""
    physio: Path | None = None
    """For gated: a BIDS _physio.tsv.gz with a cardiac column, and its JSON file beside it."""
    labels: Path | None = None
    """For gated: an image that numbers the vessel segments from 1. By default they are found."""


def analyse(inputs: list[Path], options: PulseOptions, run: "Run") -> Outcome:
    """Pulse-wave velocity from an EPI series."""
    from jmr import io, pulse
    from jmr.cli.pulse_report import pulse_outcome
    from jmr.io.timing import select_frames

    method = _method(options)
    image = io.read_series(inputs[0])
    frames = select_frames(options.frames, image.data.shape[3], fewest=2)
    frame_time_s = io.read_frame_time_s(image, options.tr_s)
    timing = io.read_slice_timing(image, frame_time_s, options.slice_order, options.multiband)
    acquisition = pulse.EpiAcquisition(
        image.grid.voxel_size_mm, frame_time_s, timing.times_s, timing.axis
    )
    mask = _mask(method, options, image, frames, run)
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


def _mask(
    method: str, options: PulseOptions, image: "Image", frames: slice, run: "Run"
) -> "np.ndarray | None":
    from jmr.numerics.foreground import dilated

    if options.mask is not None:
        return run.mask(options.mask, image)
    if method in ("centred", "gated"):
        return None  # these find the vessels by their change, however dark they are
    return dilated(run.mask(None, image, frames), 2)  # a wave's dark nodes must not cut its vessel


def _fit_gated(
    image: "Image",
    frames: slice,
    acquisition: "EpiAcquisition",
    mask: "np.ndarray | None",
    options: PulseOptions,
    run: "Run",
) -> "GatedFit":
    import numpy as np

    from jmr import io, pulse
    from jmr.io.physio import read_cardiac_trace
    from jmr.pulse.checks import warn_of_idle_settings

    assert options.physio is not None
    warn_of_idle_settings(options)
    trace = read_cardiac_trace(options.physio)
    skipped_s = frames.start * float(np.asarray(acquisition.frame_time_s))
    recording = pulse.PulseRecording(trace.values, trace.sampling_hz, trace.start_s - skipped_s)
    labels = None if options.labels is None else io.read_map(options.labels, image.grid)
    files = ", ".join(str(path) for path in (image.path, options.physio, options.labels) if path)
    with run.solving(files):
        series = image.data[..., frames]
        return pulse.fit_gated(
            series, acquisition, recording, mask=mask, labels=labels, progress=run.progress
        )


COMMAND = Command(name="pulse", options=PulseOptions, analyse=analyse, inputs="One 4-D NIfTI file.")
