"""`jmr myelin`: read the inputs, and fit them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jmr import io, relax
from jmr.commands.masks import choose_mask
from jmr.commands.myelin.options import MyelinOptions
from jmr.commands.myelin.report import myelin_outcome
from jmr.commands.outcome import Outcome
from jmr.commands.run import Run
from jmr.commands.screening import SCREENING, screened
from jmr.errors import warn
from jmr.io.images.transmit import read_b1
from jmr.relax.myelin.expectation import echo_expectation, ending_checks, kept_echoes
from jmr.scan import Check
from jmr.scan.screening.findings import Wording


def analyse(inputs: list[Path], options: MyelinOptions, run: Run) -> Outcome:
    echoes = io.read_echo_series(
        inputs, options.echo_spacing_ms, options.first_echo_ms, variable=options.variable
    )
    if options.myelin_window_ms and options.cutoff_ms != MyelinOptions.cutoff_ms:
        warn("'cutoff' has no effect, since 'myelin-window' is given.")
    image = io.upright(echoes.image)
    grid, early = image.grid, slice(0, 4)
    # CSF can be dark in the early echoes, and is bright in the mean of all.
    mask = run.select_voxels(grid, choose_mask(image, options, early, [early, slice(None)]))
    spectra = 8 * options.t2_count * options.spectrum
    run.reserve(image, mask, bytes_per_value=24, bytes_per_voxel=1500 + 3 * spectra)
    b1 = None if options.b1 is None else read_b1(options.b1, grid, mask)
    train = relax.SpinEchoTrain(
        image.data.shape[3],
        echoes.spacing_ms,
        echoes.first_echo_ms,
        options.refocusing_deg,
        options.refocusing_width,
        options.time_bandwidth,
    )
    with run.solving(image.path):
        series, options = _mended(image, mask, train, options, run)
        fit = relax.fit_myelin(
            series,
            train,
            options,
            mask=mask,
            voxel_size_mm=grid.voxel_size_mm,
            b1=b1,
            seed=options.seed,
            progress=run.progress,
        )

    fit = replace(fit, checks=_sequence_checks(echoes, options) + fit.checks)
    return myelin_outcome(fit, grid, echoes.spacing_ms, options)


def _mended(
    image: io.Image, mask: np.ndarray, train: relax.SpinEchoTrain, options: MyelinOptions, run: Run
) -> tuple[np.ndarray, MyelinOptions]:
    """The whole train, with predictions in place of its bad echoes and slices.

    That keeps the train as the fit expects it. But the earliest echoes cannot be predicted, so the
    options drop those.
    """
    run.progress(SCREENING, 0, 1)
    kept, series = kept_echoes(image.data, train, options), image.data
    wording = Wording(
        "echo",
        "echoes",
        kept + 1,
        if_moved="Check that all echoes are of one scan, and that none was resampled alone.",
        if_spoiled="Check how the echoes were converted and scaled, or give --drop-echoes.",
    )
    used = replace(image, data=series[..., kept]) if options.drop_echoes else image
    found = screened(used, mask, echo_expectation(train, kept), wording, options)
    found = replace(found, order_checks=ending_checks(found.screening, wording.numbers))
    if (mended := run.accept(found)) is not used.data:
        series = series.copy(order="K")
        series[..., kept] = mended
    dropped = wording.numbers[found.left_out & ~np.bool(found.screening.enough_remains)]
    return series, replace(options, drop_echoes=(*options.drop_echoes, *dropped.tolist()))


def _sequence_checks(echoes: io.EchoSeries, options: MyelinOptions) -> tuple[Check, ...]:
    """What the sidecar says of the sequence, against what the model assumes."""
    checks = []
    if (gradient := echoes.gradient_echoes) is not None:
        finding = f"By its sidecar the scan is {'a' if gradient else 'no'} gradient-echo scan."
        advice = (
            "Such echoes decay by T2* and beat against each other, so the fraction is not that of "
            "myelin water. Give a multi-echo spin-echo scan."
        )
        checks.append(Check.of("spin_echoes", not gradient, None, finding, advice))
    if echoes.slice_selective:
        modelled = options.refocusing_width is not None
        finding = f"The scan is 2-D, and the model has {'its' if modelled else 'no'} slice profile."
        advice = (
            "The fraction can read far too low. Give --refocusing-width, which is about 1 to 3 and "
            "depends on the sequence."
        )
        checks.append(
            Check.of("slice_profile", modelled, options.refocusing_width, finding, advice)
        )
    return tuple(checks)
