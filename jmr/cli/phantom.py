"""jmr phantom"""

from typing import TYPE_CHECKING

from jmr.cli.command import Command, Outcome, RunOptions

if TYPE_CHECKING:
    from jmr.cli.run import Run

NAMES = ("myelin", "mrf", "odf", "pulse", "gated", "perfusion", "stroke")


def analyse(inputs: list[str], options: RunOptions, run: "Run") -> Outcome:
    """A simulated scan for one of the commands, with the truth behind it."""
    import functools

    from jmr import io, plot
    from jmr.cli.phantoms import PHANTOMS
    from jmr.plot.report import Section

    with run.solving():
        scan = PHANTOMS[inputs[0]](options.seed)
    write_scan = functools.partial(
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
        sections=[Section("The phantom", figure=plot.map_figure(layers, scan.grid.affine))],
        methods=scan.description,
    )


COMMAND = Command(
    name="phantom",
    options=RunOptions,
    analyse=analyse,
    inputs=f"One of {', '.join(NAMES)}.",
    choices=NAMES,
)
