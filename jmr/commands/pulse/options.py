"""The options of `jmr pulse`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from jmr.commands.declaration import Command, SeriesOptions
from jmr.errors import InputError
from jmr.settings.base import POSITIVE
from jmr.settings.pulse import PulseSettings, SliceOrder


@dataclass(frozen=True, kw_only=True)
class PulseOptions(PulseSettings, SeriesOptions):
    slice_order: SliceOrder | None = None
    """Order of the slices in time; `interleaved` starts with the first slice and `-even` with the
    second. By default, from SliceTiming in the sidecar."""
    multiband: Annotated[int, POSITIVE] = 1
    """Slices excited at once, with --slice-order."""
    physio: Path | None = None
    """For gated: a BIDS _physio.tsv.gz with a cardiac column and its JSON file, or a Siemens
    _PULS.log or .puls. Without it, the heartbeat is found in the images."""
    labels: Path | None = None
    """For gated: an image that numbers the vessel segments from 1. By default they are found."""
    clean: bool = False
    """For gated: also write the run without its cardiac signal, and regressors for FSL and
    nilearn."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.clean and self.method not in (None, "gated"):
            raise InputError(
                f"--clean needs a heartbeat, which the method {self.method} does not find. "
                "Leave out one of them."
            )


PULSE = Command(
    name="pulse",
    summary="Pulsating vessels and pulse-wave velocity from an EPI series.",
    options=PulseOptions,
    inputs="One 4-D NIfTI file.",
)
