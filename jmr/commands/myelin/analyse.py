"""`jmr myelin`: read the inputs, and fit them."""

from pathlib import Path

from jmr import io, relax
from jmr.commands.masks import choose_mask
from jmr.commands.myelin.options import MyelinOptions
from jmr.commands.myelin.report import myelin_outcome
from jmr.commands.outcome import Outcome
from jmr.commands.run import Run
from jmr.io.images.transmit import read_b1


def analyse(inputs: list[Path], options: MyelinOptions, run: Run) -> Outcome:
    echoes = io.read_echo_series(inputs, options.echo_spacing_ms, options.first_echo_ms)
    image = io.upright(echoes.image)
    grid, early = image.grid, slice(0, 4)
    # CSF can be dark in the early echoes, and is bright in the mean of all.
    mask = run.select_voxels(grid, choose_mask(image, options, early, [early, slice(None)]))
    spectra = 8 * options.t2_count * options.spectrum
    run.reserve(image, mask, bytes_per_value=24, bytes_per_voxel=1500 + 3 * spectra)
    b1 = None if options.b1 is None else read_b1(options.b1, grid, mask)
    train = relax.SpinEchoTrain(
        image.data.shape[3], echoes.spacing_ms, echoes.first_echo_ms, options.refocusing_deg
    )
    with run.solving(image.path):
        fit = relax.fit_myelin(
            image.data,
            train,
            options,
            mask=mask,
            voxel_size_mm=grid.voxel_size_mm,
            b1=b1,
            seed=options.seed,
            progress=run.progress,
        )

    return myelin_outcome(fit, grid, echoes.spacing_ms, options)
