"""jmr demo"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from jmr.cli import myelin, odf, perfusion, phantom, pulse
from jmr.cli.command import Command, Outcome, RunOptions
from jmr.errors import warn

if TYPE_CHECKING:
    from jmr.cli.run import Run

_FITS = (myelin.COMMAND, odf.COMMAND, pulse.COMMAND, perfusion.COMMAND)


def analyse(inputs: list[str], options: RunOptions, run: "Run") -> Outcome:
    """Each fit on its phantom, and one page that shows them. Writes to jmr-demo by default."""
    from jmr import io, plot
    from jmr.cli.phantoms import PHANTOMS
    from jmr.plot.report import Section

    sections, summary = [], {}
    for command in _FITS:
        name, scan = command.name, PHANTOMS[command.name](options.seed)
        source = Path("phantoms", name)
        _run_within(run, phantom.COMMAND, name, source)
        record = _run_within(
            run,
            command,
            source / scan.file_name,
            Path(name),
            mask=source / "mask.nii.gz",
            **scan.options,
        )
        found = io.read_image(run.folder / name / f"{scan.compared}.nii.gz").data
        truth = scan.truth[scan.compared]
        found = found.reshape(*truth.shape[:3], *[-1] * (truth.ndim - 3))
        scores = scan.score(found) | {"seconds": record["seconds"]["total"]}
        summary |= {f"{name}_{key}": value for key, value in scores.items()}
        layers = [scan.layer(truth, "true"), scan.layer(found, "fitted")]
        sections.append(
            Section(
                f"jmr {name}",
                scan.description,
                plot.map_figure(layers, scan.grid.affine),
                links={"Full report": f"{name}/report.html"},
            )
        )
    return Outcome(
        title="Four fits and their truths",
        sections=sections,
        summary=summary,
        methods="Each command ran with its defaults on a simulated scan, in the folder phantoms.",
    )


def _run_within(
    run: "Run", command: Command, source: str | Path, output: Path, **given: Any
) -> dict[str, Any]:
    """Run a command as if from inside the demo's folder."""
    from jmr.cli.run import run_command

    def inside(value: Any) -> Any:
        return run.folder / value if isinstance(value, Path) else value

    given |= {"output": output, "seed": run.options.seed}
    words = [word for name, value in given.items() for word in (f"--{name}", str(value))]
    options = command.options(device=run.options.device, **{k: inside(v) for k, v in given.items()})
    record = run_command(
        command,
        [inside(source)],
        options,
        ["jmr", command.name, str(source), *words],
        progress=lambda stage, done, total: run.progress(f"{output}: {stage}", done, total),
    )
    for part in run.seconds:
        run.seconds[part] += record["seconds"][part]
    for note in record["warnings"]:
        warn(f"{command.name}: {note}")
    return record


COMMAND = Command(name="demo", options=RunOptions, analyse=analyse, default_output=Path("jmr-demo"))
