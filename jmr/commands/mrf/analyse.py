"""`jmr mrf`: read the inputs, reconstruct them if they are k-space, and fit them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jmr import io, relax
from jmr.commands.masks import choose_mask, given_mask
from jmr.commands.mrf.kspace import read_scan, reconstructed
from jmr.commands.mrf.options import MrfOptions
from jmr.commands.mrf.report import mrf_outcome
from jmr.commands.mrf.sequence import given_flags, profile_checks, read_model
from jmr.commands.outcome import Outcome
from jmr.commands.run import Run
from jmr.commands.screening import SCREENING, Screened, screened
from jmr.errors import InputError
from jmr.io.acquisition.sidecars import read_sidecar
from jmr.io.images.transmit import read_b1
from jmr.relax.mrf.expectation import (
    dictionary_of_series,
    examples_of,
    fingerprint_expectation,
    order_checks,
)
from jmr.scan.screening.findings import Wording
from jmr.scan.values import holds_magnitudes, value_checks

_ACQUISITION = "MRAcquisitionType"
_OF_KSPACE = ("trajectory", "matrix", "field_of_view_mm", "subspace_rank", "low_rank")


def analyse(inputs: list[Path], options: MrfOptions, run: Run) -> Outcome:
    path, kspace = inputs[0], None
    basis = None if options.basis is None else io.read_basis(options.basis)
    if io.is_kspace(path):
        scan, model = read_scan(path, options), read_model(path, options)
        _try_maps(options, scan.grid)
        with run.solving(path):
            kspace = reconstructed(scan, model, basis, options, run)
        image, basis, is_2d = kspace.image, kspace.basis, not scan.is_stack
        del scan  # the samples are the largest array
    elif flags := given_flags(options, _OF_KSPACE):
        raise InputError(f"{path} holds images, not k-space. Leave out {flags}.")
    else:
        image = io.upright(io.read_series(path, keep_phase=True, variable=options.variable))
        model, is_2d = read_model(path, options), "2D" in read_sidecar(path).words(_ACQUISITION)

    grid = image.grid
    mask = run.select_voxels(grid, choose_mask(image, options, slice(None), [slice(None)]))
    b1 = None if options.b1 is None else read_b1(options.b1, grid, mask)
    run.reserve(image, mask, bytes_per_value=24, bytes_per_voxel=2000)
    with run.solving(path):
        series = image.data
        if basis is None:
            run.progress("Building the dictionary", 0, 1)
            model = dictionary_of_series(series, mask, model, options, b1)
            run.progress(SCREENING, 0, 1)
            series = run.accept(_screened(image, mask, model, options))
        fit = relax.fit_mrf(
            series,
            model,
            options,
            mask=mask,
            b1=b1,
            basis=basis,
            voxel_size_mm=grid.voxel_size_mm,
            seed=options.seed,
            progress=run.progress,
        )
    return mrf_outcome(fit, kspace, grid, options, profile_checks(is_2d, options))


def _screened(
    image: io.Image, mask: np.ndarray, dictionary: relax.Dictionary, options: MrfOptions
) -> Screened:
    is_magnitude = holds_magnitudes(examples_of(image.data, mask))
    wording = Wording(
        "frame",
        "frames",
        np.arange(dictionary.frames),
        if_moved="Correct the motion in the reconstruction, or repeat the scan.",
        if_spoiled="Check the reconstruction, and that the sequence is this scan's.",
    )
    expectation = fingerprint_expectation(dictionary, magnitudes=is_magnitude)
    checks = value_checks(image.data, mask, signed=True)
    found = screened(image, mask, expectation, wording, options, checks)
    return replace(found, order_checks=order_checks(found.screening, expectation))


def _try_maps(options: MrfOptions, grid: io.Grid) -> None:
    """A map on another grid is refused before the reconstruction, and not after it."""
    if options.mask is not None:
        given_mask(options, grid)
    for path in filter(None, (options.b1, options.regions)):
        io.read_map(path, grid)
