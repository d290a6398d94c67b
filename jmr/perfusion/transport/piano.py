"""PIANO as published: V = ∇Γ₁ × ∇Γ₂ and D = L², by stochastic descent on random windows."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Scalar

from jmr.errors import FitError
from jmr.numerics import Progress, Status
from jmr.numerics.operators.stencils import shifted
from jmr.perfusion.transport.evolution import DORMAND_PRINCE, evolve
from jmr.perfusion.transport.model import TracerGrid, assemble, inflow
from jmr.perfusion.transport.series import Checkpoint, Estimate, Series
from jmr.settings.perfusion import PerfusionSettings

_SMOOTHNESS_WEIGHT = 0.1
_BLUR_VOXELS = 0.6
_EDGE_QUANTILE = 0.9
_MOMENTUM = optax.trace(0.9)
_LARGEST_MOVE = 0.05  # per step, before momentum
_STABLE_PER_STEP = 0.17
_TOLERANCE, _QUIET_STEPS = 1e-3, 10


def upwind(grid: TracerGrid, axis: int, side: int, drift: Array, spread: Array) -> dict[int, Array]:
    """First-order upwinding and nested forward-backward differences. Nothing crosses the mask."""
    face = shifted(spread, 1, axis) if side == 1 else spread
    weight = jnp.where(grid.within(side, axis), face + jnp.maximum(-side * drift, 0), 0)
    return {side: weight, 0: -weight}


class _Model(eqx.Module):
    grid: TracerGrid
    predicted: Bool[Array, "x y z"]
    free: Float[Array, "2"]
    steps: int = eqx.field(static=True)

    def gradient(self, volume: Array) -> Array:
        sizes = jnp.asarray(self.grid.voxel_size_mm)
        slopes = {a: jnp.asarray(jnp.gradient(volume, axis=a)) / sizes[a] for a in self.grid.axes}
        return jnp.stack([slopes.get(axis, 0 * volume) for axis in range(3)])

    def steepness(self, volume: Array) -> Array:
        """‖∇volume‖² by forward differences; central ones would not see a checkerboard."""
        sizes = jnp.asarray(self.grid.voxel_size_mm)
        steps = (
            self.grid.within(1, a) * (shifted(volume, 1, a) - volume) / sizes[a]
            for a in self.grid.axes
        )
        return jnp.square(jnp.stack(list(steps))).sum(axis=0)

    def fields(self, potentials: Float[Array, "3 x y z"]) -> tuple[Array, Array]:
        first, second = self.gradient(potentials[0]), self.gradient(potentials[1])
        for axis in {0, 1, 2} - set(self.grid.axes):
            second = jnp.zeros_like(second).at[axis].set(1)  # in a plane, Γ₂ is the height
        # A single voxel beyond what the time step can carry would end the fit.
        limit = _STABLE_PER_STEP * self.steps
        velocity = jnp.clip(jnp.cross(first, second, axis=0), -limit, limit)
        return self.free[0] * velocity, self.free[1] * jnp.minimum(potentials[2] ** 2, limit)

    def predict(self, potentials: Array, frames: Array, restarts: Array) -> Array:
        stencil = assemble(upwind, self.grid, *self.fields(potentials), self.predicted)
        forcing, steps = inflow(frames, self.predicted), jnp.asarray(self.steps)
        return evolve(stencil, frames[:-1], restarts, forcing, steps, DORMAND_PRINCE, self.steps)

    def roughness(self, channels: Float[Array, "channel x y z"]) -> Scalar:
        """Σ w·‖∇channel‖², with w small where the blurred channels have an edge."""
        inside = jnp.asarray(self.grid.mask)

        def closeness(channel: Array) -> Array:
            edges = self.steepness(_blurred(channel, self.grid.axes))
            level = jnp.nanquantile(jnp.where(inside, edges, jnp.nan), _EDGE_QUANTILE)
            return jnp.exp(-edges / (level + 1e-30))

        weight = jax.vmap(closeness)(jax.lax.stop_gradient(channels)).mean(axis=0)
        return (inside * weight * jax.vmap(self.steepness)(channels).sum(axis=0)).sum()


def _blurred(volume: Array, axes: list[int]) -> Array:
    taps = np.exp(-0.5 * (np.arange(-2, 3) / _BLUR_VOXELS) ** 2)
    for axis in axes:
        volume = sum(
            float(t) * shifted(volume, k - 2, axis) for k, t in enumerate(taps / taps.sum())
        )  # pyright: ignore[reportAssignmentType]
    return volume


@functools.partial(jax.jit, static_argnames="window")
def piano_step(
    model: _Model,
    state: tuple,
    frames: Array,
    counted: Array,
    first: Array,
    rate: Array,
    window: int,
) -> tuple[tuple, Scalar]:
    """One step of descent with momentum, and the mean loss before it."""
    frames = jax.lax.dynamic_slice_in_dim(frames, first, window + 1)
    counted = jax.lax.dynamic_slice_in_dim(counted, first + 1, window)

    def summed_loss(potentials: Array) -> Scalar:
        misses = model.predict(potentials, frames, jnp.zeros(window, bool)) - frames[1:]
        velocity, diffusivity = model.fields(potentials)
        smoothness = model.roughness(velocity) + model.roughness(diffusivity[None])
        return (counted * (misses**2).sum(axis=1)).mean() + _SMOOTHNESS_WEIGHT * smoothness

    loss, gradient = jax.value_and_grad(summed_loss)(state[0])
    move, momentum = _MOMENTUM.update(
        jnp.clip(rate * gradient, -_LARGEST_MOVE, _LARGEST_MOVE), state[1]
    )
    return (state[0] - move, momentum), loss / jnp.sum(jnp.asarray(model.grid.mask))


def fit_piano(
    series: Series,
    settings: PerfusionSettings,
    open_axis: int | None,
    seed: int,
    progress: Progress,
    resume: Checkpoint | None,
    on_checkpoint: Callable[[Callable[[], Checkpoint]], None],
) -> Estimate:
    """The first and last slices along `open_axis` are prescribed; with None, the whole surface."""
    predicted = series.interior
    if open_axis in series.grid.axes:
        predicted = np.array(series.grid.mask)
        np.moveaxis(predicted, open_axis, 0)[[0, -1]] = False
    free = np.array([settings.fields != "diffusion", settings.fields != "advection"], np.float32)
    model = _Model(
        jax.device_put(series.grid),
        jnp.asarray(predicted),
        jnp.asarray(free),
        settings.steps_per_frame,
    )
    unit = float(np.quantile(np.abs(series.frames[:, series.interior]), 0.999)) or float(
        np.abs(series.frames).max()
    )
    frames, counted = (
        jnp.asarray(series.flat / np.float32(unit)),
        (~series.held_out).astype(np.float32),
    )
    window = min(settings.window or max(len(frames) // 3, 1), len(frames) - 1)

    random = np.random.default_rng(seed)
    potentials = 1e-3 * random.standard_normal((3, *predicted.shape), np.float32)
    firsts = random.choice(np.flatnonzero(counted[:-window]), settings.max_iterations)
    saved = resume or {"potentials": potentials, "momentum": 0 * potentials, "history": np.zeros(0)}
    state = jax.device_put((saved["potentials"], optax.TraceState(saved["momentum"])))
    history, status = saved["history"].tolist(), Status.ITERATION_LIMIT

    def snapshot() -> Checkpoint:
        arrays = (state[0], state[1].trace, history)
        return dict(zip(("potentials", "momentum", "history"), map(np.array, arrays), strict=True))

    for first in firsts[len(history) :]:
        state, loss = piano_step(
            model, state, frames, counted, first, settings.learning_rate, window
        )
        history.append(float(loss))
        if not math.isfinite(history[-1]):
            raise FitError(f"PIANO diverged at step {len(history)}. Lower --learning-rate.")
        progress("Descending", len(history), settings.max_iterations)
        on_checkpoint(snapshot)
        recent = np.array(history[-1 - _QUIET_STEPS :])
        # The loss is just as quiet on the saddle at the start.
        left_saddle = history[-1] < 0.9 * history[0]
        if (
            left_saddle
            and len(recent) > _QUIET_STEPS
            and (np.abs(np.diff(recent)) < _TOLERANCE * recent[:-1]).all()
        ):
            status = Status.CONVERGED
            break

    velocity, diffusivity = jax.jit(_Model.fields)(model, state[0])
    predict, always = jax.jit(_Model.predict), np.ones(len(frames) - 1, bool)
    return Estimate(
        velocity=np.asarray(velocity),
        diffusivity=np.asarray(diffusivity),
        from_first=unit * np.asarray(predict(model, state[0], frames, ~always)),
        from_previous=unit * np.asarray(predict(model, state[0], frames, always)),
        window=window,
        status=status,
        history=tuple(history),
    )
