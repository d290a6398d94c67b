"""Velocity, diffusivity and clearance of a tracer from its concentration over time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jmr.errors import InputError
from jmr.numerics import Progress
from jmr.numerics.solution import silent
from jmr.perfusion.sampling import ArterialInput, frame_times_s
from jmr.perfusion.transport.checks import prediction_check, transport_check
from jmr.perfusion.transport.piano.descent import fit_piano
from jmr.perfusion.transport.potential.stages import fit_potentials
from jmr.perfusion.transport.resampling import upsampled
from jmr.perfusion.transport.series import Checkpoint, Series
from jmr.perfusion.transport.support import local_gain, overall_gain, velocity_support
from jmr.scan.checks import CheckedFit, announced, convergence_checks
from jmr.scan.voxels import bounding_box, usable_voxels
from jmr.settings.perfusion import PerfusionSettings

_FAINT = 0.1  # of a voxel's peak; a percentage of less than this means nothing
_RISING = 1.2


@dataclass(frozen=True, kw_only=True)
class PerfusionFit(CheckedFit):
    """Maps, zero outside `mask`. The velocity's components follow the voxel axes."""

    mask: Bool[np.ndarray, "x y z"]
    velocity_mm_s: Float[np.ndarray, "x y z 3"]
    diffusivity_mm2_s: Float[np.ndarray, "x y z"]
    velocity_support: Float[np.ndarray, "x y z"]
    """The share of the velocity's directions that the data nearby decide, from 0 to 1. It is low
    where transport does not help to predict the held-out frames."""
    predicted: Float[np.ndarray, "x y z frame"]
    """The series as the fields carry it forward from its first frame."""
    percentage_error: Float[np.ndarray, "x y z"]
    """That prediction's mean absolute percentage error."""
    held_out_error: float | None
    """On frames left out of the fit: the error of a prediction from the frame before, over that
    of predicting no change."""
    window: int
    clearance_per_s: Float[np.ndarray, "x y z"] | None = None
    """None if the model has none."""
    transport_gain: Float[np.ndarray, "x y z"] | None = None
    """Around each voxel, the share of the squared error in the held-out frames that V and D take
    away from a fit with clearance and arrival alone. None if either is missing."""
    overall_transport_gain: float | None = None

    @property
    def peclet(self) -> Float[np.ndarray, "x y z"]:
        """‖V‖·L/D for L = 1 mm, at most 10⁶."""
        return _bounded_ratio(np.linalg.norm(self.velocity_mm_s, axis=-1), self.diffusivity_mm2_s)

    @property
    def inverse_peclet(self) -> Float[np.ndarray, "x y z"]:
        return _bounded_ratio(self.diffusivity_mm2_s, np.linalg.norm(self.velocity_mm_s, axis=-1))


def _bounded_ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.maximum(denominator, 1e-6 * numerator + 1e-30)


def fit_perfusion(
    concentration: np.ndarray,
    frame_time_s: float | np.ndarray,
    settings: PerfusionSettings | None = None,
    *,
    mask: np.ndarray | None = None,
    voxel_size_mm: tuple[float, ...] | np.ndarray = (1.0, 1.0, 1.0),
    axial_axis: int = 2,
    aif: ArterialInput | None = None,
    seed: int = 0,
    progress: Progress = silent,
    resume: Checkpoint | None = None,
    on_checkpoint: Callable[[Callable[[], Checkpoint]], None] = lambda snapshot: None,
) -> PerfusionFit:
    """Find div V = 0, D ≥ 0 and k ≥ 0 with which ∂C/∂t = −V·∇C + ∇·(D∇C) − kC + s fits the series.

    `concentration` is (x, y, z, frame), on any scale. `frame_time_s` is the time between frames, or
    the time of each. `axial_axis` runs from foot to head. With an `aif`, s is that curve with a
    height and a delay of each voxel's own, and the series should start before the bolus does.
    After each step, `on_checkpoint` gets a function that returns the fit's state, which may be a
    few steps further on. Passing that as `resume`, with the same data and settings, carries on.
    """
    settings = settings or PerfusionSettings()
    mask = usable_voxels(concentration, mask, need_signal=False)
    if settings.method == "bolus":
        raise InputError("The method 'bolus' fits no transport. Call bolus_maps for it.")
    if aif is not None and not settings.exchanges:
        raise InputError(
            "Only the default method with the model 'exchange' takes an arterial input."
        )
    if concentration.shape[3] < 2:
        raise InputError("Transport needs at least 2 frames.")
    times_s = frame_times_s(frame_time_s, concentration.shape[3])
    unit_s = float(np.diff(times_s).max())
    box, sizes_mm = bounding_box(mask), np.array(voxel_size_mm, float)
    measured = np.moveaxis(np.where(mask[box][..., None], concentration[box], 0), -1, 0)
    measured = measured / (scale := float(np.abs(measured).max()) or 1.0)
    thick, factor = _thick_slices(sizes_mm, mask[box].shape, settings)
    sizes_mm[thick] /= factor
    unit_mm = float(sizes_mm.min())
    series = Series.of(
        *upsampled(measured, mask[box], thick, factor),
        sizes_mm / unit_mm,
        np.diff(times_s) / unit_s,
        settings.hold_out == "some",
    )

    if settings.method == "piano":
        totals = measured.sum(axis=(1, 2, 3))
        open_axis = None if totals[-1] > _RISING * totals[0] else axial_axis
        found = fit_piano(series, settings, open_axis, seed, progress, resume, on_checkpoint)
    else:
        found = fit_potentials(series, settings, aif, times_s, progress, resume, on_checkpoint)

    def on_input_slices(volumes: np.ndarray) -> np.ndarray:
        volumes = volumes.reshape(-1, *series.interior.shape)
        return np.take(volumes, np.arange(0, volumes.shape[thick + 1], factor), thick + 1)

    def as_maps(volumes: np.ndarray) -> np.ndarray:
        maps = np.zeros((*mask.shape, len(volumes)), np.float32)
        maps[box] = np.moveaxis(volumes * mask[box], 0, -1)
        return maps

    def as_map(volume: np.ndarray) -> np.ndarray:
        return as_maps(on_input_slices(volume))[..., 0]

    gain, gains = overall_gain(found), local_gain(series, found, settings.smoothness)
    predicted = np.concatenate([measured[:1], on_input_slices(found.from_first)])
    bright = np.abs(measured[1:]) > _FAINT * np.abs(measured).max(axis=0)
    ratios = np.abs(predicted - measured)[1:] / np.where(bright, np.abs(measured[1:]), np.inf)
    percentage = 100 * ratios.sum(axis=0) / np.maximum(bright.sum(axis=0), 1)
    at, inner = np.flatnonzero(series.held_out), on_input_slices(series.interior)[0]
    ours, still = (
        np.linalg.norm((guess[at - 1] - measured[at])[:, inner])
        for guess in (on_input_slices(found.from_previous), measured)
    )
    return PerfusionFit(
        checks=announced(
            prediction_check(measured[:, inner], predicted[:, inner]),
            *(() if gain is None else [transport_check(gain)]),
            *found.checks,
            *convergence_checks(found, "Raise --max-iterations."),
        ),
        mask=mask,
        velocity_mm_s=as_maps(on_input_slices(found.velocity) * unit_mm / unit_s),
        diffusivity_mm2_s=as_map(found.diffusivity * unit_mm**2 / unit_s),
        clearance_per_s=None if found.clearance is None else as_map(found.clearance / unit_s),
        velocity_support=as_map(velocity_support(series, found, gains, settings.smoothness)),
        transport_gain=None if gains is None else as_map(gains),
        overall_transport_gain=gain,
        predicted=as_maps(scale * predicted),
        percentage_error=as_maps(percentage[None])[..., 0],
        held_out_error=float(ours / still) if still else None,
        window=found.window,
        status=found.status,
        history=found.history,
    )


def _thick_slices(
    sizes_mm: np.ndarray, shape: tuple[int, ...], settings: PerfusionSettings
) -> tuple[int, int]:
    """The axis of the largest voxel side, and into how many parts to cut that side."""
    axis = int(sizes_mm.argmax())
    wanted = {"auto": settings.method == "piano", "yes": True, "no": False}[settings.resample]
    return axis, round(sizes_mm[axis] / np.median(sizes_mm)) if wanted and shape[axis] > 2 else 1
