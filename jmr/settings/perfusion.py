"""Options of the tracer fits."""

from dataclasses import dataclass
from typing import Annotated, Literal

from jmr.settings.base import NON_NEGATIVE, POSITIVE, Bounds, Settings

Signal = Literal["dsc", "ct", "concentration"]


@dataclass(frozen=True, kw_only=True)
class PerfusionSettings(Settings):
    """Options of `fit_perfusion`."""

    method: Literal["potential", "piano"] = "potential"
    """`potential` fits a vector potential with a fourth-order scheme; `piano` is the paper's
    method."""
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
    max_iterations: Annotated[int, Bounds(at_least=1, at_most=1e7)] = 300
    """Most steps of the optimiser."""
    learning_rate: Annotated[float, POSITIVE] = 1.0
    """piano's step, for a loss summed over voxels and a series scaled to a peak of one."""
    steps_per_frame: Annotated[int, Bounds(at_least=1, at_most=1000)] = 50
    """piano's time steps."""


@dataclass(frozen=True, kw_only=True)
class BolusSettings(Settings):
    """Options of `prepare_tracer` and `bolus_maps`. Frames count from 0."""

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
    deconvolution: Literal["circulant", "truncated"] = "circulant"
    """The SVD behind CBF, MTT and Tmax. `circulant` is insensitive to delay."""
    svd_threshold: Annotated[float | None, Bounds(at_least=0, at_most=0.99)] = None
    """Singular values below this share of the largest are dropped. By default 0.2 for `truncated`;
    for `circulant`, in each voxel the least that keeps the residue from oscillating."""
