"""`jmr phantom`: simulate a scan, and hand it on to be written."""

import functools

from jmr import io, plot
from jmr.commands.declaration import RunOptions
from jmr.commands.outcome import Outcome
from jmr.commands.phantom.scans import PHANTOMS
from jmr.commands.run import Run
from jmr.plot.maps import map_drawing
from jmr.plot.report import Section


def analyse(inputs: list[str], options: RunOptions, run: Run) -> Outcome:
    with run.solving():
        scan = PHANTOMS[inputs[0]](options.seed)
    write_scan = scan.write or functools.partial(
        io.write_image, data=scan.series, grid=scan.grid, frame_time_s=scan.frame_time_s
    )
    layers = [plot.Layer(abs(scan.series[..., 0]), "first volume", colours="gray")]
    layers.append(scan.layer(scan.truth[scan.compared], "true"))
    return Outcome(
        title=f"Phantom for jmr {scan.command or inputs[0]}",
        grid=scan.grid,
        maps={"mask": scan.mask} | {f"truth_{name}": truth for name, truth in scan.truth.items()},
        files={scan.file_name: write_scan, **scan.text_files},
        summary={
            "fit_with": " ".join(
                ["jmr", scan.command or inputs[0], scan.file_name, *scan.flags, "-o", "DIR"]
            )
        },
        sections=[Section("The phantom", figure=map_drawing(layers, scan.grid.affine))],
        methods=scan.description,
    )
