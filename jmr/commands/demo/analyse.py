"""`jmr demo`: run each fit on its phantom, and compare it with the truth."""

from pathlib import Path
from typing import Any

from jmr import io
from jmr.commands.declaration import Command, RunOptions
from jmr.commands.myelin.options import MYELIN
from jmr.commands.odf.options import ODF
from jmr.commands.outcome import Outcome
from jmr.commands.perfusion.options import PERFUSION
from jmr.commands.phantom.options import PHANTOM
from jmr.commands.phantom.scans import PHANTOMS
from jmr.commands.pulse.options import PULSE
from jmr.commands.run import Run
from jmr.errors import warn
from jmr.plot.maps import map_drawing
from jmr.plot.report import Section
from jmr.scan import Check

_FITS = (MYELIN, ODF, PULSE, PERFUSION)


def analyse(inputs: list[str], options: RunOptions, run: Run) -> Outcome:
    sections, summary, checks = [], {}, []
    for command in _FITS:
        name, scan = command.name, PHANTOMS[command.name](options.seed)
        source = Path("phantoms", name)
        _run_within(run, PHANTOM, name, source)
        record = _run_within(
            run,
            command,
            source / scan.file_name,
            Path(name),
            mask=source / "mask.nii.gz",
            **scan.options,
        )
        checks += [
            Check(f"{name}_{own['name']}", own["passed"], own["value"], f"{name}: {own['message']}")
            for own in record["checks"]
        ]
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
                map_drawing(layers, scan.grid.affine),
                links={"Full report": f"{name}/report.html"},
            )
        )
    return Outcome(
        title="Four fits and their truths",
        sections=sections,
        summary=summary,
        checks=tuple(checks),
        methods="Each command ran with its defaults on a simulated scan, in the folder phantoms.",
    )


def _run_within(
    run: Run, command: Command, source: str | Path, output: Path, **given: Any
) -> dict[str, Any]:
    """Run a command as if from inside the demo's folder."""

    def inside(value: Any) -> Any:
        return run.folder / value if isinstance(value, Path) else value

    given |= {"output": output, "seed": run.options.seed}
    words = [word for name, value in given.items() for word in (f"--{name}", str(value))]
    shared = {"device": run.options.device, "no_report": run.options.no_report}
    options = command.options(**shared, **{name: inside(value) for name, value in given.items()})
    record = run.run_another(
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
