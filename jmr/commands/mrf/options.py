"""The options of `jmr mrf`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from jmr.commands.declaration import Command, HeadOptions
from jmr.settings.base import Bounds
from jmr.settings.relax import MrfSettings


@dataclass(frozen=True, kw_only=True)
class MrfOptions(MrfSettings, HeadOptions):
    sequence: Path | None = None
    """Table of the pulses, with the columns flip_deg and tr_ms, and perhaps te_ms and phase_deg."""
    inversion_time_ms: Annotated[float | None, Bounds(at_least=0, at_most=1e4)] = None
    """Time from an inversion to the first pulse, in ms. By default, InversionTime in the sidecar;
    without that there is no inversion."""
    dictionary: Path | None = None
    """A dictionary to use instead of a sequence, such as an earlier result's dictionary.npz."""
    b1: Path | None = None
    """Map of the transmit field, in percent or as a ratio."""


MRF = Command(
    name="mrf",
    summary="T1, T2 and tissue components from a fingerprinting series.",
    options=MrfOptions,
    inputs="One 4-D series, real or complex.",
)
