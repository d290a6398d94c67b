"""Velocity and diffusivity of a tracer from its concentration over time."""

import functools
import math
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from jmr.errors import InputError
from jmr.numerics import Convergence, Progress
from jmr.numerics.quasi_newton import lbfgs
from jmr.numerics.solution import silent
from jmr.numerics.voxels import bounding_box, usable_voxels
from jmr.perfusion.fields import Fields
from jmr.perfusion.transport import TracerGrid, Transport, stiffness
from jmr.settings.perfusion import PerfusionSettings

_SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16)  # few, because each is compiled
_MODEL_ERROR = 0.02  # of the change to explain; exact data is trusted no further
_TOLERANCE = 1e-3  # relative fall of the misfit's root mean square, per step


@dataclass(frozen=True, kw_only=True)
class PerfusionFit(Convergence):
    """The fields, zero outside `mask`. The velocity's components follow the voxel axes."""

    mask: Bool[np.ndarray, "x y z"]
    velocity_mm_s: Float[np.ndarray, "x y z 3"]
    diffusivity_mm2_s: Float[np.ndarray, "x y z"]
    relative_misfit: float
    """The prediction's error over that of predicting no change."""

    @property
    def peclet(self) -> Float[np.ndarray, "x y z"]:
        """‖V‖·L/D for L = 1 mm."""
        speed_mm_s = np.linalg.norm(self.velocity_mm_s, axis=-1)
        return speed_mm_s / np.maximum(self.diffusivity_mm2_s, 1e-12)


class _Problem(eqx.Module):
    """Windows of frames, each predicted from a start that is itself fitted.

    A noisy frame as the start would reward any diffusion that smooths its noise away.
    """

    grid: TracerGrid
    fields: Fields
    windows: Float[Array, "window frame voxel"]
    start_gain: Scalar

    def mean_square_error(self, unknowns: tuple[Array, Array], substeps: int) -> Scalar:
        transport = Transport.of(self.grid, *self.fields(unknowns[0]))
        interior = self.grid.interior.ravel()

        def window_error(window: tuple[Array, Array]) -> Scalar:
            frames, correction = window[0], jnp.where(interior, self.start_gain * window[1], 0)
            inflow = jnp.where(interior[None], 0, jnp.diff(frames, axis=0))
            predicted = transport.run(frames[0] + correction, inflow, substeps)
            return ((predicted - frames[1:]) ** 2).sum() + (correction**2).sum()

        errors = jax.lax.map(window_error, (self.windows, unknowns[1]))
        return errors.sum() / self.measurements

    @property
    def measurements(self) -> Scalar:
        windows, frames, _ = self.windows.shape
        return self.grid.interior.sum(dtype=jnp.float32) * (windows * (frames - 1))


@functools.partial(jax.jit, static_argnames="substeps")
@functools.partial(jax.value_and_grad, has_aux=True)
def _objective(unknowns: tuple[Array, Array], problem: _Problem, substeps: int) -> tuple:
    """The negative log posterior, with the noise's variance at its best value."""
    error = problem.mean_square_error(unknowns, substeps)
    likelihood = problem.measurements * jnp.log(error + _MODEL_ERROR**2) / 2
    return likelihood + problem.fields.penalty(unknowns[0]), error


@jax.jit
def _fields(problem: _Problem, coefficients: Array) -> tuple[Array, Array, Scalar]:
    velocity, diffusivity = problem.fields(coefficients)
    return velocity, diffusivity, stiffness(problem.grid, velocity, diffusivity)


def fit_perfusion(
    concentration: np.ndarray,
    frame_time_s: float,
    settings: PerfusionSettings | None = None,
    *,
    mask: np.ndarray | None = None,
    voxel_size_mm: tuple[float, ...] | np.ndarray = (1.0, 1.0, 1.0),
    progress: Progress = silent,
) -> PerfusionFit:
    """Minimise (N/2)·log‖Ĉ(V, D) − C‖² − log prior(V, D), over div V = 0 and D ≥ 0.

    `concentration` is (x, y, z, frame), on any scale.
    """
    settings = settings or PerfusionSettings()
    mask = usable_voxels(concentration, mask, need_signal=False)
    box = bounding_box(mask)
    unit_mm = float(np.min(voxel_size_mm))
    series = np.moveaxis(np.where(mask[box][..., None], concentration[box], 0), -1, 0)
    problem = _set_up(series, mask[box], np.asarray(voxel_size_mm) / unit_mm, settings)

    def evaluate(unknowns: tuple[Array, Array]) -> tuple:
        needed = float(_fields(problem, unknowns[0])[2])
        substeps = next((count for count in _SUBSTEPS if count >= needed), None)
        if substeps is None:
            return math.inf, None, math.inf
        (value, error), gradient = _objective(unknowns, problem, substeps=substeps)
        return value, gradient, error

    shapes = (problem.fields.gain.shape, problem.windows.shape[::2])
    fit = lbfgs(
        lambda unknowns: evaluate(unknowns)[:2],
        tuple(jnp.asarray(np.zeros(shape, np.float32)) for shape in shapes),
        tolerance=_TOLERANCE * float(problem.measurements),
        max_iterations=settings.max_iterations,
        on_step=lambda done: progress("Fitting the fields", done, settings.max_iterations),
    )
    velocity, diffusivity, _ = _fields(problem, fit.value[0])
    fields = np.zeros((*mask.shape, 4), np.float32)
    fields[box] = np.stack([*np.asarray(velocity), unit_mm * np.asarray(diffusivity)], axis=-1)
    fields *= mask[..., None] * np.float32(unit_mm / frame_time_s)
    return PerfusionFit(
        mask=mask,
        velocity_mm_s=fields[..., :3],
        diffusivity_mm2_s=fields[..., 3],
        relative_misfit=math.sqrt(evaluate(fit.value)[2]),
        status=fit.status,
        history=fit.history,
    )


def _set_up(
    series: np.ndarray, mask: np.ndarray, spacing: np.ndarray, settings: PerfusionSettings
) -> _Problem:
    grid = TracerGrid(mask, spacing.astype(np.float32), 1.0)
    interior = np.asarray(jax.jit(lambda grid: grid.interior)(grid))
    if not grid.axes or not interior.any():
        raise InputError("The mask has no inner voxels. Give one that is at least 3 voxels thick.")
    if len(series) < 2:
        raise InputError("Transport needs at least 2 frames.")
    length = min(settings.window, len(series) - 1)
    count = math.ceil((len(series) - 1) / length)
    starts = np.linspace(0, len(series) - 1 - length, count).round().astype(int)
    windows = series[starts[:, None] + np.arange(length + 1)].astype(np.float64)
    change = np.sqrt(np.square(windows[:, 1:] - windows[:, :1])[:, :, interior].mean())
    if change == 0:
        raise InputError("The concentration does not change over time within the mask.")
    windows /= change

    # Rough curvatures of the objective, for a misfit half-way down, to scale the unknowns by.
    misfit = 0.3
    middle = windows.mean(axis=1)
    slopes = [np.gradient(middle, spacing[axis], axis=axis + 1) for axis in grid.axes]
    bend = sum(
        np.gradient(s, spacing[a], axis=a + 1) for s, a in zip(slopes, grid.axes, strict=True)
    )
    leverage = count * (length + 1) * np.var(np.arange(length + 1)) / misfit**2
    fields = Fields.on(
        mask.shape,
        spacing,
        settings.smoothness,
        float(leverage * np.mean(np.square(slopes)[:, :, interior])),
        float(leverage * np.mean(np.square(bend)[:, interior])),
    )
    flat = windows.reshape(count, length + 1, -1).astype(np.float32)
    start_gain = np.float32(misfit / np.sqrt(length + 1))
    return jax.device_put(_Problem(grid, fields, jnp.asarray(flat), jnp.asarray(start_gain)))
