"""Options of the tracer fits."""

from dataclasses import dataclass
from typing import Annotated, Literal

from jmr.settings.base import NON_NEGATIVE, POSITIVE, Bounds, Settings

Signal = Literal["dsc", "ct", "concentration"]
ArteryTail = Literal["mean", "level"]
LATE_S = 6.0
"""The usual threshold on Tmax for tissue at risk."""


@dataclass(frozen=True, kw_only=True)
class PerfusionSettings(Settings):
    """Options of `fit_perfusion`."""

    method: Literal["potential", "piano", "bolus"] = "potential"
    """`potential` fits a vector potential with a fourth-order scheme; `piano` is the paper's
    method; `bolus` makes only the conventional maps, and is much quicker."""
    model: Literal["exchange", "transport"] = "exchange"
    """With `exchange`, tracer is also cleared within the mask, and a bolus arrives there from the
    arteries. With `transport` it only flows and diffuses, as it always does for piano."""
    fields: Literal["both", "advection", "diffusion"] = "both"
    """Which fields are fitted. The other is zero."""
    window: Annotated[int | None, POSITIVE] = None
    """Frames predicted from each start. By default it grows while the model explains the data;
    for piano it is a third of the series."""
    smoothness: Annotated[float, Bounds(at_least=0.5, at_most=100)] = 8.0
    """Distance over which the fields are expected to change, in voxels."""
    hold_out: Literal["some", "none"] = "some"
    """Whether every eighth frame is left out of the fit, to test it on."""
    resample: Literal["auto", "yes", "no"] = "auto"
    """Whether thick slices are interpolated to nearly cubic voxels. `auto` does so for piano."""
    max_iterations: Annotated[int | None, Bounds(at_least=1, at_most=1e7)] = None
    """Most steps of the optimiser. By default 300, and 3000 for piano."""
    optimiser: Literal["adam", "momentum"] = "adam"
    """piano's descent. `adam` moves the potentials smoothly. `momentum` is the paper's, and finds
    no velocity."""
    learning_rate: Annotated[float, POSITIVE] = 1.0
    """A factor on the length of piano's steps."""
    steps_per_frame: Annotated[int, Bounds(at_least=1, at_most=1000)] = 50
    """piano's most time steps between two frames."""

    @property
    def exchanges(self) -> bool:
        """Whether the fit has clearance and arrival."""
        return self.method == "potential" and self.model == "exchange"

    @property
    def most_steps(self) -> int:
        return self.max_iterations or (3000 if self.method == "piano" else 300)


@dataclass(frozen=True, kw_only=True)
class BolusSettings(Settings):
    """Options of `prepare_tracer`, `bolus_maps` and `stroke_regions`. Frames count from 0."""

    dummy_frames: Annotated[int | None, NON_NEGATIVE] = None
    """Frames to discard before the steady state. By default they are detected."""
    arrival: Annotated[int | None, POSITIVE] = None
    """First frame with tracer in it. By default it is detected."""
    baseline: Annotated[int | None, POSITIVE] = None
    """Frames after the dummy frames to average as the baseline. By default, all before the
    arrival."""
    start: Annotated[int | None, NON_NEGATIVE] = None
    """First frame of the transport fit. By default, the peak of the total concentration, or the
    first frame if the total never falls."""
    deconvolution: Literal["model", "circulant", "truncated"] = "model"
    """How CBF, MTT and Tmax are found. `model` fits a delayed residue and gives uncertainties.
    The others are SVDs, of which `circulant` is insensitive to delay."""
    pooling: Literal["similar", "none"] = "similar"
    """Whether the model averages each curve with the like ones within three voxels in its slice."""
    pooling_width_mm: Annotated[float, Bounds(at_least=0, at_most=30)] = 10.0
    """In a scan as noisy as CT, like curves are sought in all directions, under a Gaussian of up to
    this deviation in mm. 0 keeps to three voxels."""
    unreached: Literal["blank", "fit"] = "blank"
    """Whether voxels that no tracer reaches, such as fluid, get zero in the maps of times, or what
    their noise suggests."""
    leakage: Literal["correct", "ignore"] = "correct"
    """Whether tracer that leaks from the vessels is estimated and taken off the curves."""
    svd_threshold: Annotated[float | None, Bounds(at_least=0, at_most=0.99)] = None
    """Singular values below this share of the largest are dropped. By default 0.2 for `truncated`;
    for `circulant`, in each voxel the least that keeps the residue from oscillating."""
    tmax_threshold_s: Annotated[float, POSITIVE] = LATE_S
    """Tissue with a later Tmax, in seconds, counts as hypoperfused."""
    core_threshold: Annotated[float, Bounds(above=0, at_most=1)] = 0.3
    """Hypoperfused tissue with less than this share of the normal CBF counts as the core."""
