"""The options of `jmr mrf`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Group, Parameter

from jmr.commands.declaration import Command, HeadOptions
from jmr.settings.base import NON_NEGATIVE, POSITIVE, Bounds
from jmr.settings.relax import MrfSettings

_SEQUENCE = Parameter(group=Group("Sequence", sort_key=0))
_KSPACE = Parameter(group=Group("K-space", sort_key=0))
_Voxels = Annotated[int, Bounds(at_least=2, at_most=4096)]
_Length = Annotated[float, POSITIVE]


@dataclass(frozen=True, kw_only=True)
class MrfOptions(MrfSettings, HeadOptions):
    sequence: Annotated[Path | None, _SEQUENCE] = None
    """A Pulseq file, or a table of the pulses with the columns flip_deg and tr_ms, and perhaps
    te_ms and phase_deg."""
    inversion_time_ms: Annotated[float | None, Bounds(at_least=0, at_most=1e4), _SEQUENCE] = None
    """Time from an inversion to a table's first pulse, in ms. By default, InversionTime in the
    sidecar; without that there is no inversion."""
    dictionary: Annotated[Path | None, _SEQUENCE] = None
    """A dictionary to use instead of a sequence, such as an earlier result's dictionary.npz."""
    b1: Path | None = None
    """Map of the transmit field, in percent or as a ratio."""
    basis: Path | None = None
    """Array of frame × rank, in which the scan holds coefficients or k-space is reconstructed."""
    inversion_efficiency: Annotated[float | None, Bounds(above=0, at_most=1), _SEQUENCE] = None
    """The share of the magnetisation that an inversion turns over. By default 1."""
    time_bandwidth: Annotated[float | None, Bounds(at_least=0, at_most=32), _SEQUENCE] = None
    """That product of windowed sinc pulses, which gives a 2-D slice its profile; 0 for no profile.
    By default, a Pulseq file's own pulses."""
    spoiling: Annotated[Literal["gradient", "balanced"] | None, _SEQUENCE] = None
    """Whether a table's train has a spoiler after each pulse, as it has by default."""
    spoiler_area: Annotated[float | None, Bounds(at_least=0, at_most=1e4), _SEQUENCE] = None
    """A table's net gradient between two pulses, in mT·ms/m. It needs --diffusivity."""
    diffusivity: Annotated[float | None, Bounds(at_least=0, at_most=0.01), _SEQUENCE] = None
    """Of the tissue, in mm²/s, for the damping under the spoiler."""
    periodic: Annotated[bool, _SEQUENCE] = False
    """The train was repeated without a gap, and had reached its steady state."""
    trajectory: Annotated[Path | None, _KSPACE] = None
    """BART's trajectory, for k-space that has none of its own."""
    matrix: Annotated[tuple[_Voxels, _Voxels] | None, _KSPACE] = None
    """Voxels along x and y, for BART's k-space. By default, as far as the trajectory reaches."""
    field_of_view_mm: Annotated[tuple[_Length, _Length, _Length] | None, _KSPACE] = None
    """Extent of the maps, in mm. By default, from the scan's header or the Pulseq file."""
    subspace_rank: Annotated[int | None, Bounds(at_least=3, at_most=32), _KSPACE] = None
    """Coefficients to reconstruct. By default, enough to hold 98 % of a typical atom."""
    low_rank: Annotated[float, NON_NEGATIVE, _KSPACE] = 1.0
    """Factor on the weight of the locally low-rank penalty, which is set by the noise."""


MRF = Command(
    name="mrf",
    summary="T1, T2 and tissue components from a fingerprinting scan.",
    options=MrfOptions,
    inputs="K-space (ISMRMRD or BART), a 4-D series, or coefficients with --basis.",
)
