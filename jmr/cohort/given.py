"""The files that the options name, which every scan gets alike, and flags that others override."""

from pathlib import Path

from jmr.cohort.options import CohortOptions
from jmr.cohort.scans import Scan
from jmr.commands.declaration import RunOptions
from jmr.errors import InputError
from jmr.io.files import is_image, require_file
from jmr.settings.base import option_name

_OF_ONE_SUBJECT = {
    "mask": "Give a tree of masks with --masks",
    "b1": "Leave it out",
    "physio": "Leave it out, so that each scan finds its own recording",
    "labels": "Leave it out, so that each scan finds its own vessels",
    "lesion": "Leave it out",
    "aif": "Leave it out, so that each scan finds its own arteries",
}
"""What to do instead, for each option whose file cannot suit a second subject."""
_OF_ONE_SPACE = ("regions", "l2_weight_map", "spatial_weight_map", "angular_weight_map")
"""Options whose image suits several subjects if these were registered, which no header proves."""


def overridden_flags(options: RunOptions, cohort: CohortOptions) -> list[str]:
    """A sentence for each flag that another leaves without effect."""
    given = vars(options)
    pairs = {
        ("--mask", "--masks"): given.get("mask") and cohort.masks,
        ("--auto-mask", "--masks"): given.get("auto_mask", "auto") != "auto" and cohort.masks,
        ("--regions", "--segmentations"): given.get("regions") and cohort.segmentations,
        ("--ignore-recordings", "--physio"): cohort.ignore_recordings and given.get("physio"),
        ("--jobs", "--scheduler"): cohort.jobs > 1 and cohort.scheduler,
    }
    return [
        f"{loser} has no effect, since {winner} is given."
        for (loser, winner), both in pairs.items()
        if both
    ]


def check_given_files(options: RunOptions, cohort: CohortOptions, scans: list[Scan]) -> list[str]:
    """Refuse what is missing or cannot suit all the scans. Returns doubts about the rest."""
    for name, tree in (("masks", cohort.masks), ("segmentations", cohort.segmentations)):
        if tree is not None and not tree.is_dir():
            raise InputError(f"{tree} is not a folder. Give a derivatives tree for --{name}.")
    subjects, doubts = len({scan.participant for scan in scans}), []
    for name, path in vars(options).items():
        if not isinstance(path, Path) or name in ("output", "config"):
            continue
        flag = f"--{option_name(name)}"
        require_file(path, f"file for {flag}")
        owners = len(scans) if name == "physio" else subjects  # a recording is of one run
        if owners == 1 or (name == "regions" and cohort.segmentations is not None):
            continue
        if name == "aif" and not is_image(path):
            doubts.append(
                f"{subjects} subjects share the curve of {flag}. Unless it stands for the "
                "population, leave it out, so that each scan finds its own arteries."
            )
        elif name in _OF_ONE_SUBJECT:
            raise InputError(
                f"{flag} names one subject's file, but there are {len(scans)} scans. "
                f"{_OF_ONE_SUBJECT[name]}, or choose one with --participant-label or --filter."
            )
        elif name in _OF_ONE_SPACE:
            doubts.append(
                f"{subjects} subjects share the image of {flag}. "
                "That is right only if their scans were registered to it."
            )
    return doubts
