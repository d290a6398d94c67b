"""The options of `jmr myelin`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jmr.commands.declaration import Command, HeadOptions
from jmr.settings.base import POSITIVE, Bounds
from jmr.settings.relax import MyelinSettings


@dataclass(frozen=True, kw_only=True)
class MyelinOptions(MyelinSettings, HeadOptions):
    echo_spacing_ms: Annotated[float | None, POSITIVE] = None
    """Time between echoes, in ms. By default, from EchoTime in the sidecars."""
    first_echo_ms: Annotated[float | None, POSITIVE] = None
    """Time of the first echo, in ms. By default, from the sidecars, or else one spacing."""
    refocusing_deg: Annotated[float, Bounds(at_least=60, at_most=180)] = 180.0
    """Nominal angle of the refocusing pulses, in degrees."""
    drop_echoes: Annotated[
        tuple[Annotated[int, POSITIVE], ...], Parameter(consume_multiple=True)
    ] = ()
    """Echoes to leave out, counting from 1. The others keep their times."""
    b1: Path | None = None
    """Map of the transmit field, in percent or as a ratio. By default it is estimated."""
    spectrum: bool = False
    """Also write every voxel's weights on the whole T2 grid."""


MYELIN = Command(
    name="myelin",
    summary="Myelin water fraction from a multi-echo spin-echo scan.",
    options=MyelinOptions,
    inputs="One 4-D NIfTI file, or one file per echo.",
    many_inputs=True,
)
