"""The spoiled frames and slices of a perfusion series."""

import math
from dataclasses import replace

import numpy as np

from jmr import scan
from jmr.commands.perfusion.frames import Frames, Mask, leave_out
from jmr.commands.perfusion.options import PerfusionOptions
from jmr.commands.run import Run
from jmr.commands.screening import screened
from jmr.perfusion.preparation import tissue_of
from jmr.scan.screening.findings import Wording
from jmr.scan.values import value_checks

_TOLERANCE = 0.02
"""Of a frame's signal. A bolus takes about a fifth of it."""
_EARLY_FRAMES = 10
_UNSTEADY = 1.01
"""Times the early frames' median: a DSC frame that is brighter has not reached the steady state."""


def without_spoiled(
    frames: Frames, raw: np.ndarray, mask: Mask | None, options: PerfusionOptions, run: Run
) -> Frames:
    """`raw` is the series before its motion was corrected, whose values are still the scanner's."""
    assert options.signal is not None
    series = frames.image.data
    mask = tissue_of(series, options.signal) if mask is None else mask
    first = min(_unsteady_frames(frames, mask, options), series.shape[3] - 2)
    wording = Wording(
        "frame",
        "frames",
        frames.numbers[first:],
        if_moved="Correct the motion, or choose a still stretch with --frames.",
        if_spoiled="Choose a sound stretch with --frames.",
    )
    expectation = scan.Expectation(
        families=[scan.Family.in_time(len(wording.numbers))],
        tolerance=_TOLERANCE,
        # A series of concentrations shows no anatomy, and its tracer is meant to move.
        tolerance_voxels=math.inf if options.signal == "concentration" else 1.0,
        is_still=False,
        has_bolus=True,
    )
    steady = replace(frames.image, data=series[..., first:])
    checks = value_checks(raw, mask, signed=options.signal != "dsc")
    found = screened(steady, mask, expectation, wording, options, checks)
    if (mended := run.accept(found)) is not steady.data:
        series = np.concatenate([series[..., :first], mended], axis=3)
    frames = replace(frames, image=replace(frames.image, data=series))
    return leave_out(frames, wording.numbers[found.left_out].tolist())


def _unsteady_frames(frames: Frames, mask: Mask, options: PerfusionOptions) -> int:
    """The dummy frames, which the fit skips anyway."""
    if options.dummy_frames is not None or options.signal != "dsc":
        return int(np.count_nonzero(frames.numbers < (options.dummy_frames or 0)))
    early = np.nan_to_num(frames.image.data[..., :_EARLY_FRAMES][mask], posinf=0).mean(axis=0)
    return int(np.argmin(early > _UNSTEADY * np.median(early)))
