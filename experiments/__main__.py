"""python -m experiments"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, CycloptsError, Parameter

from experiments.benchmarks.harness import run_benchmarks
from experiments.data.fetch import lay_out
from experiments.data.manifest import MANIFEST
from experiments.runner import run_all
from jmr import InputError

app = App(
    name="python -m experiments",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)

_DataFolder = Annotated[Path | None, Parameter(env_var="JMR_TEST_DATA")]


@app.command
def run(
    *targets: str,
    output: Annotated[Path, Parameter(alias="-o")] = Path("results"),
    quick: bool = False,
    seed: int | None = None,
    assignments: Annotated[tuple[str, ...], Parameter("--set")] = (),
    force: bool = False,
    data: _DataFolder = None,
    figure_format: Annotated[Literal["png", "pdf"], Parameter("--format")] = "png",
) -> int:
    """Regenerate figures, tables and numbers, and a gallery page that shows them.

    Parameters
    ----------
    targets
        Config files, folders (spijn, hardi, mrai, piano, library), or `all`.
    output
        Folder for the results. Those already there and up to date are kept.
    quick
        Use each config's small variant.
    seed
        Replaces the configs' first seed. Those with noise also run the seeds that follow it.
    assignments
        NAME=VALUE replaces a parameter, or gives a config a scan of your own.
    force
        Run again what is up to date.
    data
        The folder of real scans, from which each config takes those that it names.
    figure_format
        With pdf, each figure is also written as a PDF file. The gallery shows the PNG files.
    """
    return run_all(
        targets,
        output,
        quick=quick,
        seed=seed,
        assignments=assignments,
        force=force,
        data=_checked_folder(data),
        pdf=figure_format == "pdf",
    )


@app.command
def benchmark(
    *names: str,
    output: Annotated[Path | None, Parameter(alias="-o")] = None,
    quick: bool = False,
    data: _DataFolder = None,
    device: Literal["cpu", "gpu", "tpu"] | None = None,
) -> int:
    """Compare speed and memory with peers. Leave the machine otherwise idle.

    Parameters
    ----------
    names
        Subjects, such as `relax`, or comparisons, such as `relax.nnls_kernel`. By default, all.
    output
        A JSON file for the measurements.
    quick
        Use tiny sizes, which shows only that the comparisons run.
    data
        The folder of real scans.
    device
        What the subject `devices` compares with the CPU. By default, the GPU or TPU that JAX finds.
    """
    return run_benchmarks(names, output, quick, _checked_folder(data), device)


@app.command(name="data")
def fetch_data(folder: Path, /, *scans: str, manifest: Path = MANIFEST) -> int:
    """Lay out the folder of real scans from their public git repositories.

    Parameters
    ----------
    folder
        Where to put them. Scans that are already there are checked and kept.
    scans
        Names such as `relax/brain_mese56`. By default, all.
    manifest
        The TOML file that gives each scan's repository, commit and hashes.
    """
    return lay_out(folder, manifest, scans)


def _checked_folder(data: Path | None) -> Path | None:
    if data is None:
        return None
    if not data.is_dir():
        raise InputError(f"{data} is not a folder. Check --data, or else JMR_TEST_DATA.")
    return data.absolute()


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        return app(arguments, exit_on_error=False, print_error=False) or 0
    except (CycloptsError, InputError) as error:
        print(f"experiments: error: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    raise SystemExit(main())
