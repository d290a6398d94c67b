"""`jmr mrf`: read the inputs, and fit them."""

from pathlib import Path

from jmr import io, relax
from jmr.commands.masks import choose_mask
from jmr.commands.mrf.options import MrfOptions
from jmr.commands.mrf.report import mrf_outcome
from jmr.commands.outcome import Outcome
from jmr.commands.run import Run
from jmr.errors import InputError
from jmr.io.acquisition.sequences import read_inversion_time_ms
from jmr.io.images.transmit import read_b1


def analyse(inputs: list[Path], options: MrfOptions, run: Run) -> Outcome:
    image = io.upright(io.read_series(inputs[0], keep_phase=True, variable=options.variable))
    grid, model = image.grid, _read_model(image.path, options)
    mask = run.select_voxels(grid, choose_mask(image, options, slice(None), [slice(None)]))
    b1 = None if options.b1 is None else read_b1(options.b1, grid, mask)
    run.reserve(image, mask, bytes_per_value=24, bytes_per_voxel=2000)
    with run.solving(image.path):
        fit = relax.fit_mrf(
            image.data, model, options, mask=mask, b1=b1, seed=options.seed, progress=run.progress
        )

    return mrf_outcome(fit, grid, options)


def _read_model(scan: Path, options: MrfOptions) -> relax.FingerprintTrain | relax.Dictionary:

    if options.dictionary is not None:
        if options.sequence is not None or options.inversion_time_ms is not None:
            raise InputError(
                "A --dictionary already holds its sequence and inversion. Give only it."
            )
        return relax.Dictionary(**io.read_dictionary(options.dictionary))
    if options.sequence is None:
        raise InputError(f"Say how {scan} was acquired, with --sequence or --dictionary.")
    delay_ms = read_inversion_time_ms(scan, options.inversion_time_ms)
    return relax.FingerprintTrain(**io.read_sequence(options.sequence), inversion_time_ms=delay_ms)
