"""PIANO's fit: stochastic descent on random windows of frames."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from jmr.errors import FitError
from jmr.numerics import Progress, Status
from jmr.numerics.compute.precision import single
from jmr.perfusion.transport.piano.model import PianoModel
from jmr.perfusion.transport.piano.optimisers import Momentum, Optimiser, SmoothAdam
from jmr.perfusion.transport.series import Checkpoint, Estimate, Series
from jmr.settings.perfusion import PerfusionSettings


@functools.partial(jax.jit, static_argnames="window")
def piano_step(
    model: PianoModel,
    optimiser: Optimiser,
    state: tuple,
    series: tuple[Array, Array, Array],
    first: Array,
    rate: Array,
    window: int,
) -> tuple[tuple, Scalar]:
    """One step on the window that starts at frame `first`, and the mean loss before it.

    `series` has the frames, the durations between them, and whether each later frame counts.
    """
    frames, durations, counted = (
        jax.lax.dynamic_slice_in_dim(values, first, length)
        for values, length in zip(series, (window + 1, window, window), strict=True)
    )
    unknowns, memory = state
    loss, gradient = jax.value_and_grad(
        lambda unknowns: model.loss(optimiser.potentials(unknowns), frames, durations, counted)
    )(unknowns)
    move, memory = optimiser.move(gradient, memory, rate)
    return (unknowns - move, memory), loss / jnp.sum(jnp.asarray(model.grid.mask))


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
    model, shape = _model(series, settings, open_axis), series.interior.shape
    as_published = settings.optimiser == "momentum" if resume is None else "momentum" in resume
    optimiser = Momentum() if as_published else SmoothAdam.on(shape, series.spacing)
    unit = optimiser.unit(series.frames[:, series.interior])
    frames, durations = single(series.flat / unit), single(series.durations)
    arrays = (frames, durations, single(~series.held_out[1:]))
    window = min(settings.window or max(len(frames) // 3, 1), len(frames) - 1)

    random = np.random.default_rng(seed)
    unknowns = optimiser.start(random, shape)
    firsts = np.flatnonzero(~series.held_out[:-window])
    order = optimiser.order(random, firsts, settings.most_steps)
    leaves, structure = jax.tree.flatten((unknowns, optimiser.transform.init(unknowns)))
    names = ["potentials", "momentum"] if as_published else ["knots", "count", "mean", "square"]
    saved = resume or {**dict(zip(names, leaves, strict=True)), "history": np.zeros(0)}
    state = jax.device_put(jax.tree.unflatten(structure, [saved[name] for name in names]))
    history = saved["history"].tolist()

    def snapshot() -> Checkpoint:
        leaves = map(np.array, jax.tree.leaves(state))
        return {**dict(zip(names, leaves, strict=True)), "history": np.array(history)}

    while (pace := optimiser.pace(history, len(firsts))) and len(history) < len(order):
        rate = pace * settings.learning_rate
        state, loss = piano_step(model, optimiser, state, arrays, order[len(history)], rate, window)
        history.append(float(loss))
        if not math.isfinite(history[-1]):
            raise FitError(f"PIANO diverged at step {len(history)}. Lower --learning-rate.")
        progress("Descending", len(history), len(order))
        on_checkpoint(snapshot)

    potentials, always = optimiser.potentials(state[0]), np.ones(len(durations), bool)
    rates, predict = jax.jit(PianoModel.fields)(model, potentials), jax.jit(PianoModel.predict)
    return Estimate(
        velocity=np.asarray(rates.velocity),
        diffusivity=np.asarray(rates.diffusivity),
        from_first=unit * np.asarray(predict(model, potentials, frames, durations, ~always)),
        from_previous=unit * np.asarray(predict(model, potentials, frames, durations, always)),
        window=window,
        status=Status.ITERATION_LIMIT if pace else Status.CONVERGED,
        history=tuple(history),
    )


def _model(series: Series, settings: PerfusionSettings, open_axis: int | None) -> PianoModel:
    predicted = series.interior
    if open_axis in series.grid.axes:
        predicted = np.array(series.grid.mask)
        np.moveaxis(predicted, open_axis, 0)[[0, -1]] = False
    free = np.array([settings.fields != "diffusion", settings.fields != "advection"])
    return PianoModel(
        jax.device_put(series.grid), jnp.asarray(predicted), single(free), settings.steps_per_frame
    )
