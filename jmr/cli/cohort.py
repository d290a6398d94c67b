"""The course of `jmr cohort`: run the scans, and tell how they went."""

import sys
from pathlib import Path
from typing import Any

from jmr.cli.configuration import configure
from jmr.cli.progress import progress_bar
from jmr.cohort.options import CohortOptions
from jmr.cohort.run import run_cohort
from jmr.commands.declaration import Command
from jmr.errors import InputError


def start(command: Command, inputs: list[str], flags: dict[str, Any], cohort: CohortOptions) -> int:
    """Run a parsed command line. The exit code is 1 if any scan failed."""
    if len(inputs) != 1:
        raise InputError(
            f"jmr cohort {command.name} needs one BIDS folder, but was given {len(inputs)}."
        )
    _, options = configure(command, inputs, flags)
    with progress_bar(options.quiet) as progress:
        tally = run_cohort(command, Path(inputs[0]), options, cohort, progress)
    for doubt in tally.doubts:
        print(f"jmr: warning: {doubt}", file=sys.stderr)
    for failure in tally.failures:
        print(f"jmr: error: {failure}", file=sys.stderr)
    if not options.quiet:
        done = tally.scans - len(tally.failures)
        print(f"{done} of {tally.scans} scans are done. Open {tally.report}")
    return int(bool(tally.failures))
