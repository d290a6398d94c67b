"""What a command's analysis may use of the run that it is part of."""

import contextlib
import hashlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jmr.commands.declaration import Command, RunOptions, ScanOptions
from jmr.commands.masks import ChosenMask
from jmr.commands.screening import Screened
from jmr.commands.stored_settings import format_settings
from jmr.errors import InputError, warn
from jmr.io import Grid, Image, read_labels
from jmr.io.ahead import sha256
from jmr.io.limits import require_memory
from jmr.io.storage.caches import cache_root
from jmr.io.storage.checkpoints import CheckpointFile
from jmr.io.storage.results import check_destination
from jmr.numerics import Progress
from jmr.numerics.compute.compile_time import compile_seconds_since

_CHECKPOINTS_SINCE = "0.1.0"
"""Checkpoints are named as this release named them, so a fit carries on after an update."""


@dataclass
class Run:
    """A command in progress."""

    command: Command
    options: RunOptions
    progress: Progress
    folder: Path
    """The unfinished result folder."""
    opened: list[Path]
    """The files that have been read so far."""
    run_another: Callable[..., dict[str, Any]]
    """Runs a whole command, given it, its inputs, its options, its words and a `progress`."""
    checkpoints: list[CheckpointFile] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=lambda: {"compile": 0.0, "solve": 0.0})
    labels: np.ndarray | None = None
    """The regions of --regions."""
    mask: ChosenMask | None = None
    screened: Screened | None = None

    def select_voxels(self, grid: Grid, mask: ChosenMask) -> np.ndarray:
        """Note the mask for the report. The regions are read now, so that a fault costs no fit."""
        assert isinstance(self.options, ScanOptions)
        if self.options.ignore_mask_origin and self.options.mask is None:
            warn("'ignore-mask-origin' has no effect, since no mask is given.")
        if self.options.regions is not None:
            self.labels = read_labels(self.options.regions, grid)
        self.mask = mask
        return mask.voxels

    def accept(self, screened: Screened) -> np.ndarray:
        """Note a screening for the checks and the report, and return the series to fit."""
        self.screened = screened
        screened.announce()
        return screened.series()

    def reserve(
        self, image: Image, mask: np.ndarray | None, *, bytes_per_value: int, bytes_per_voxel: int
    ) -> None:
        """Refuse now, rather than be killed later, if the fit's arrays will not fit in memory."""
        voxels = image.data[..., 0].size if mask is None else np.count_nonzero(mask)
        needed = voxels * (bytes_per_voxel + bytes_per_value * image.data.shape[3])
        require_memory(needed, f"Fitting {voxels:,} voxels", "Crop the scan or tighten the mask")

    @contextlib.contextmanager
    def solving(self, scan: Path | str | None = None) -> Iterator[None]:
        """Time a fit, and name the scan in its complaints: the methods know no files."""
        self.check_inputs_survive()
        start = time.time()
        try:
            yield
        except InputError as error:
            # A fault of the scan is the likelier cause of whatever the fit cannot take.
            checks = () if self.screened is None else self.screened.checks
            message = " ".join([*(own.message for own in checks if not own.passed), str(error)])
            raise InputError(f"{scan}: {message}" if scan else message) from error
        compiling = compile_seconds_since(start)
        self.seconds["compile"] += compiling
        self.seconds["solve"] += time.time() - start - compiling

    def checkpoint(self) -> CheckpointFile:
        """Where a fit of these inputs with these settings saves its state, until it is written."""
        settings = format_settings(self.command, [], self.options, version=1)
        identity = repr((_CHECKPOINTS_SINCE, settings, [sha256(path) for path in self.opened]))
        name = hashlib.sha256(identity.encode(errors="replace")).hexdigest()[:32]
        self.checkpoints.append(CheckpointFile(cache_root() / "checkpoints" / f"{name}.npz"))
        return self.checkpoints[-1]

    def resumed(self, checkpoint: CheckpointFile) -> dict[str, np.ndarray] | None:
        if (state := checkpoint.load()) is not None:
            warn(
                "The fit carried on from an interrupted run, so it may differ slightly from a "
                "whole one."
            )
        return state

    def check_inputs_survive(self) -> None:
        assert self.options.output is not None
        check_destination(self.options.output, self.options.force, self.opened)
