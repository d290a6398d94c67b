"""The options of `jmr myelin`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jmr.commands.declaration import Command, HeadOptions
from jmr.errors import InputError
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
    refocusing_width: Annotated[float | None, Bounds(at_least=0.5, at_most=20)] = None
    """For a 2-D scan: the thickness of the refocused slab over that of the excited slice, each as
    its pulse's bandwidth over its gradient. By default the pulses act evenly, as in a 3-D scan."""
    time_bandwidth: Annotated[float | None, Bounds(at_least=1, at_most=12)] = None
    """With --refocusing-width: the pulses' time-bandwidth product. By default it is estimated."""
    drop_echoes: Annotated[
        tuple[Annotated[int, POSITIVE], ...], Parameter(consume_multiple=True)
    ] = ()
    """Echoes to leave out, counting from 1. The others keep their times."""
    b1: Path | None = None
    """Map of the transmit field, in percent or as a ratio. By default it is estimated."""
    spectrum: bool = False
    """Also write every voxel's weights on the whole T2 grid."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.refocusing_width is None and self.time_bandwidth is not None:
            raise InputError(
                "'time-bandwidth' describes a slice profile. Give --refocusing-width too."
            )
        if self.refocusing_width is not None and self.model == "exponential":
            raise InputError("The model exponential has no slice profile. Leave out 'model'.")


MYELIN = Command(
    name="myelin",
    summary="Myelin water fraction from a multi-echo spin-echo scan.",
    options=MyelinOptions,
    inputs="One 4-D NIfTI or PAR/REC file, or one file per echo.",
    many_inputs=True,
)
