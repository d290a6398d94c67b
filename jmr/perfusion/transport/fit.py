"""Velocity and diffusivity of a tracer from its concentration over time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jmr.numerics import Progress
from jmr.numerics.solution import silent
from jmr.perfusion.transport.checks import prediction_check
from jmr.perfusion.transport.piano import fit_piano
from jmr.perfusion.transport.potential import fit_potentials
from jmr.perfusion.transport.resampling import lanczos_matrix
from jmr.perfusion.transport.series import Checkpoint, Estimate, Series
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
    """The share of the velocity's directions that the data nearby decide, from 0 to 1."""
    predicted: Float[np.ndarray, "x y z frame"]
    """The series as the fields carry it forward from its first frame."""
    percentage_error: Float[np.ndarray, "x y z"]
    """That prediction's mean absolute percentage error."""
    held_out_error: float | None
    """On frames left out of the fit: the error of a prediction from the frame before, over that
    of predicting no change."""
    window: int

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
    frame_time_s: float,
    settings: PerfusionSettings | None = None,
    *,
    mask: np.ndarray | None = None,
    voxel_size_mm: tuple[float, ...] | np.ndarray = (1.0, 1.0, 1.0),
    axial_axis: int = 2,
    seed: int = 0,
    progress: Progress = silent,
    resume: Checkpoint | None = None,
    on_checkpoint: Callable[[Callable[[], Checkpoint]], None] = lambda snapshot: None,
) -> PerfusionFit:
    """Find div V = 0 and D ≥ 0 such that ∂C/∂t = −V·∇C + ∇·(D∇C) predicts the series.

    `concentration` is (x, y, z, frame), on any scale. `axial_axis` runs from foot to head.
    After each step, `on_checkpoint` gets a function that returns the fit's state. Passing that as
    `resume`, with the same data and settings, carries on from there.
    """
    settings = settings or PerfusionSettings()
    mask = usable_voxels(concentration, mask, need_signal=False)
    box, sizes_mm = bounding_box(mask), np.array(voxel_size_mm, float)
    measured = np.moveaxis(np.where(mask[box][..., None], concentration[box], 0), -1, 0)
    measured = measured / (scale := float(np.abs(measured).max()) or 1.0)
    thick, factor = _thick_slices(sizes_mm, mask[box].shape, settings)
    sizes_mm[thick] /= factor
    unit_mm = float(sizes_mm.min())
    series = Series.of(
        *_upsampled(measured, mask[box], thick, factor),
        sizes_mm / unit_mm,
        settings.hold_out == "some",
    )

    if settings.method == "piano":
        totals = measured.sum(axis=(1, 2, 3))
        open_axis = None if totals[-1] > _RISING * totals[0] else axial_axis
        found = fit_piano(series, settings, open_axis, seed, progress, resume, on_checkpoint)
    else:
        found = fit_potentials(series, settings, progress, resume, on_checkpoint)

    def on_input_slices(volumes: np.ndarray) -> np.ndarray:
        volumes = volumes.reshape(-1, *series.interior.shape)
        return np.take(volumes, np.arange(0, volumes.shape[thick + 1], factor), thick + 1)

    def as_maps(volumes: np.ndarray) -> np.ndarray:
        maps = np.zeros((*mask.shape, len(volumes)), np.float32)
        maps[box] = np.moveaxis(volumes * mask[box], 0, -1)
        return maps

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
            *found.checks,
            *convergence_checks(found, "Raise --max-iterations."),
        ),
        mask=mask,
        velocity_mm_s=as_maps(on_input_slices(found.velocity) * unit_mm / frame_time_s),
        diffusivity_mm2_s=as_maps(on_input_slices(found.diffusivity) * unit_mm**2 / frame_time_s)[
            ..., 0
        ],
        velocity_support=as_maps(
            on_input_slices(_velocity_support(series, found, settings.smoothness))
        )[..., 0],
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


def _upsampled(
    frames: np.ndarray, mask: np.ndarray, axis: int, factor: int
) -> tuple[np.ndarray, np.ndarray]:
    """Lanczos interpolation between the slices, which themselves stay as they are."""
    if factor == 1:
        return frames, mask
    positions = np.arange(factor * (mask.shape[axis] - 1) + 1) / factor
    # Beyond the mask, the nearest value inside keeps the edge from ringing.
    nearest = ndimage.distance_transform_edt(~mask, return_distances=False, return_indices=True)
    matrix = lanczos_matrix(positions, mask.shape[axis]).astype(np.float32)
    frames = np.moveaxis(
        np.tensordot(matrix, frames[:, *np.asarray(nearest)], (1, axis + 1)), 0, axis + 1
    )
    below, above = (
        np.take(mask, side(positions).astype(int), axis) for side in (np.floor, np.ceil)
    )
    return frames * (below & above), below & above


def _velocity_support(series: Series, found: Estimate, smoothness: float) -> np.ndarray:
    """Motion shows only along the tracer's gradients, and only where those beat the misfit.

    A direction is half decided when its uncertainty equals the typical speed.
    """
    axes, inside = series.grid.axes, series.interior
    pairs = [(i, j) for i in range(len(axes)) for j in range(i + 1)]
    tensor, previous = (
        np.zeros((len(pairs), *inside.shape), np.float32),
        series.slopes(series.frames[0]),
    )
    for frame in series.frames[1:]:
        slopes = series.slopes(frame) * inside
        # Products of successive frames leave out the noise.
        tensor += [(slopes[i] * previous[j] + slopes[j] * previous[i]) / 2 for i, j in pairs]
        previous = slopes
    widths = np.where(np.array(inside.shape) > 2, smoothness / 2 / series.spacing, 0)
    voxels = np.prod(np.maximum(2 * np.sqrt(np.pi) * widths, 1))
    matrices = np.zeros((*inside.shape, len(axes), len(axes)), np.float32)
    for (i, j), entry in zip(pairs, tensor, strict=True):
        matrices[..., i, j] = voxels * ndimage.gaussian_filter(entry, widths, mode="constant")
    variance = np.square(found.from_previous - series.flat[1:])[:, inside.ravel()].mean() + 1e-20
    speed2 = np.square(found.velocity[:, inside]).mean()
    ratio = np.maximum(np.linalg.eigvalsh(matrices), 0) * (max(speed2, 1e-4) / float(variance))
    return (ratio / (1 + ratio)).mean(axis=-1)
