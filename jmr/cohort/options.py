"""The options of `jmr cohort`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jmr.settings.base import POSITIVE, Settings

COMMANDS = ("myelin", "mrf", "odf", "pulse", "perfusion")


@dataclass(frozen=True, kw_only=True)
class CohortOptions(Settings):
    participant_label: Annotated[tuple[str, ...], Parameter(consume_multiple=True)] = ()
    """Participants to run, with or without sub-. By default, all."""
    filter: Annotated[tuple[str, ...], Parameter(consume_multiple=True)] = ()
    """Entities that a scan must have, as in ses=1 acq=fast. A key may come again with another
    value, and one with no value must be absent."""
    masks: Path | None = None
    """A derivatives tree with a brain's *_mask.nii.gz in the folder of each scan."""
    segmentations: Path | None = None
    """A derivatives tree with a *_dseg.nii.gz in the folder of each scan, for its --regions."""
    own_estimates: bool = False
    """Let each diffusion scan estimate its own response and weights. By default the scans of a
    protocol share them, so that they can be compared."""
    ignore_recordings: bool = False
    """Seek the heartbeat of each fMRI run in its images. By default a run's *_physio.tsv.gz is
    used, if it has one."""
    scheduler: str | None = None
    """Address of a dask.distributed scheduler whose workers see the same files. By default, scans
    run on this machine."""
    jobs: Annotated[int, POSITIVE] = 1
    """Scans at once on this machine. Each uses all its cores."""


def declaration(
    *words: Annotated[str, Parameter("COMMAND BIDS_DIR", allow_leading_hyphen=True)],
    options: Annotated[CohortOptions | None, Parameter(name="*")] = None,
) -> tuple[list[str], CohortOptions]:
    """One command on every scan of a BIDS dataset, into a derivatives tree.

    Parameters
    ----------
    words
        One of myelin, mrf, odf, pulse and perfusion; the dataset; then -o DIR and any other option
        of that command. A rerun skips what is up to date, unless it has --force.
    """
    return list(words), options or CohortOptions()
