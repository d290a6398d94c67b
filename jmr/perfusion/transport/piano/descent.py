"""PIANO's fit: stochastic descent on random windows of frames."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jmr.errors import FitError
from jmr.numerics import Progress, Status
from jmr.numerics.compute.batching import pad_to
from jmr.numerics.compute.precision import single
from jmr.numerics.solvers.base import State
from jmr.numerics.solvers.loops import STEPS_PER_STRETCH, Stretch, stretch_program
from jmr.perfusion.transport.piano.model import PianoModel
from jmr.perfusion.transport.piano.optimisers import Momentum, SmoothAdam
from jmr.perfusion.transport.piano.windows import WindowDescent, Windows
from jmr.perfusion.transport.series import Checkpoint, Estimate, Series
from jmr.settings.perfusion import PerfusionSettings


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
    counted, voxels = single(~series.held_out[1:]), int(np.sum(series.grid.mask))
    window = min(settings.window or max(len(frames) // 3, 1), len(frames) - 1)

    random = np.random.default_rng(seed)
    unknowns = optimiser.start(random, shape)
    firsts = np.flatnonzero(~series.held_out[:-window])
    order = optimiser.order(random, firsts, settings.most_steps)
    leaves, structure = jax.tree.flatten((unknowns, optimiser.transform.init(unknowns)))
    names = ["potentials", "momentum"] if as_published else ["knots", "count", "mean", "square"]
    saved = resume or {**dict(zip(names, leaves, strict=True)), "history": np.zeros(0)}
    unknowns, memory = jax.device_put(structure.unflatten([saved[name] for name in names]))
    history = saved["history"].tolist()

    def snapshot(stretch: Stretch, count: int, done: int) -> Checkpoint:
        state = stretch.state_after(count)
        leaves = map(np.array, jax.tree.leaves((state.point, state.memory)))
        return {**dict(zip(names, leaves, strict=True)), "history": np.array(history[:done])}

    while (pace := optimiser.pace(history, len(firsts))) and len(history) < len(order):
        upcoming = order[len(history) :][:STEPS_PER_STRETCH]
        padded = jnp.asarray(pad_to(upcoming, STEPS_PER_STRETCH).astype(np.int32))
        windows = Windows(model, frames, durations, counted, padded, window)
        paced = dataclasses.replace(optimiser, rate=pace * settings.learning_rate)
        program = stretch_program(WindowDescent(paced, tolerance=0.0), windows)
        stretch, count = Stretch(program, State.first(unknowns, memory), len(upcoming)), 0
        # The steps beyond a change of pace are dropped.
        while count < len(stretch) and optimiser.pace(history, len(firsts)) == pace:
            history.append(stretch.objectives[count] / voxels)
            count += 1
            if not math.isfinite(history[-1]):
                raise FitError(f"PIANO diverged at step {len(history)}. Lower --learning-rate.")
            progress("Descending", len(history), len(order))
            on_checkpoint(functools.partial(snapshot, stretch, count, len(history)))
        state = stretch.state_after(count)
        unknowns, memory = state.point, state.memory

    potentials, always = optimiser.potentials(unknowns), np.ones(len(durations), bool)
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
