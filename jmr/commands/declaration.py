"""What a command declares. This loads without JAX, so that `--help` is quick."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter

from jmr.settings.base import Bounds, Settings

_RUNNING = Parameter(group=Group("Running", sort_key=1))


@dataclass(frozen=True, kw_only=True)
class RunOptions(Settings):
    """The options of every command."""

    output: Annotated[Path | None, _RUNNING, Parameter(alias="-o")] = None
    """Folder for the result. It appears only when complete."""
    config: Annotated[Path | None, _RUNNING] = None
    """TOML file of options, such as a result's settings.toml. Flags win over it."""
    device: Annotated[Literal["cpu", "gpu", "tpu"] | None, _RUNNING] = None
    """Where to compute. By default, the best device that JAX finds."""
    seed: Annotated[int, Bounds(at_least=0, at_most=2**31 - 1), _RUNNING] = 0
    """Seed of every random choice."""
    force: Annotated[bool, _RUNNING] = False
    """Replace an earlier result in the output folder. Other files there are kept."""
    quiet: Annotated[bool, _RUNNING] = False
    """Print only warnings and errors."""
    no_report: Annotated[bool, _RUNNING] = False
    """Write no report.html. A cohort still gets its own page."""


@dataclass(frozen=True, kw_only=True)
class ScanOptions(RunOptions):
    """The options of every command that fits a scan."""

    mask: Path | None = None
    """Voxels to fit. By default they are found in the scan."""
    ignore_mask_origin: bool = False
    """Use a mask of the scan's shape voxel for voxel, wherever its header places it."""
    variable: str | None = None
    """The scan's name in a MATLAB or NumPy file. By default, the array with the most axes."""
    regions: Path | None = None
    """Image that numbers regions from 1. Each map's statistics in each go to regions.tsv."""
    keep_all: bool = False
    """Fit spoiled volumes and slices as they are. By default a few are left out, and named."""


@dataclass(frozen=True, kw_only=True)
class HeadOptions(ScanOptions):
    """The options of every command that fits the brain, if it is given a head."""

    auto_mask: Literal["auto", "brain", "foreground"] = "auto"
    """What to fit without --mask. `foreground` is all that stands out from the background, and
    `auto` is the brain if a skull and scalp lie around it, and else the foreground."""


@dataclass(frozen=True, kw_only=True)
class SeriesOptions(ScanOptions):
    """The options of every command that fits a series in time."""

    tr_s: Annotated[float | None, Bounds(at_least=1e-3, at_most=1e5)] = None
    """Time between frames, in seconds. By default, from the sidecar or else the header."""
    frames: str | None = None
    """Frames to use, as A:B: from A, counting from 0, up to but without B."""


@dataclass(frozen=True, kw_only=True)
class Command:
    """A command's name, help and options, and where its analysis is."""

    name: str
    summary: str
    """The first line of its help."""
    options: type[RunOptions]
    inputs: str = ""
    """Help for the positional arguments; empty if there are none."""
    many_inputs: bool = False
    choices: tuple[str, ...] = ()
    """The words that the positional argument may be, if it is not a path."""
    default_output: Path | None = None

    def load_analysis(self) -> Callable[..., Any]:
        """The function `analyse(inputs, options, run)` in the command's folder, which needs JAX."""
        return pkgutil.resolve_name(f"jmr.commands.{self.name}.analyse:analyse")
