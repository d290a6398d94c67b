"""python -m experiments"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from cyclopts import App, CycloptsError, Parameter

from experiments.benchmarks.harness import run_benchmarks
from experiments.runner import run_all
from jmr import InputError

app = App(
    name="python -m experiments",
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)


@app.command
def run(
    *targets: str,
    output: Annotated[Path, Parameter(alias="-o")] = Path("results"),
    quick: bool = False,
    seed: int | None = None,
    assignments: Annotated[tuple[str, ...], Parameter("--set")] = (),
    force: bool = False,
) -> int:
    """Regenerate figures, tables and numbers, and a gallery page that shows them.

    Parameters
    ----------
    targets
        Config files, papers (spijn, hardi, mrai, piano), or `all`.
    output
        Folder for the results. Those already there and up to date are kept.
    quick
        Use each config's small variant.
    seed
        Replaces the configs' seeds.
    assignments
        NAME=VALUE replaces a parameter, or gives the path of data that a config needs.
    force
        Run again what is up to date.
    """
    return run_all(targets, output, quick=quick, seed=seed, assignments=assignments, force=force)


@app.command
def benchmark(
    *names: str, output: Annotated[Path | None, Parameter(alias="-o")] = None, quick: bool = False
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
    """
    return run_benchmarks(names, output, quick)


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        return app(arguments, exit_on_error=False, print_error=False) or 0
    except (CycloptsError, InputError) as error:
        print(f"experiments: error: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    raise SystemExit(main())
