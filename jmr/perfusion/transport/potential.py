"""The default method: L-BFGS on smooth potentials, over windows that grow while the model holds.

Short windows cannot mistake one feature of the tracer for the next, and long ones average more
noise. Between the stages, the prior's amplitudes are learnt from the fields so far.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from jmr.numerics import Progress, Status
from jmr.numerics.compute.devices import gathered, spread
from jmr.numerics.compute.precision import single
from jmr.numerics.solvers.quasi_newton import lbfgs
from jmr.perfusion.transport.checks import speed_check
from jmr.perfusion.transport.fields import Prior
from jmr.perfusion.transport.objective import (
    MODEL_ERROR,
    Problem,
    field_sizes,
    fields_and_prediction,
    objective_and_gradient,
)
from jmr.perfusion.transport.series import Checkpoint, Estimate, Series
from jmr.settings.perfusion import PerfusionSettings

_SHORTEST_WINDOW = 4
_STAGE_ITERATIONS = (8, 30)  # of the first stage, and of the others but the last
_MOST_STAGES = 6
_NEAR_NOISE = 1.1
_HEADROOM = 4
_LEAST_INDEPENDENCE = 0.03
_RIM_WEIGHT = 0.1  # next to the prescribed voxels, whose noise and coarse timing leak in
_TOLERANCE = 3e-4  # fall per step, relative to the misfit that is not noise
_LEAST_EXPLICABLE = 0.05  # or a fit at the noise level would creep on to the iteration limit


@dataclass(frozen=True)
class _State:
    """Where the fit stands. It holds nothing but numbers, so it can be saved."""

    cosines: np.ndarray
    corrections: np.ndarray
    amplitudes: np.ndarray
    history: np.ndarray = field(default_factory=lambda: np.zeros(0))
    stage: int = 0
    window: int = 1
    misfit: float = 0.7
    last: bool = False


def fit_potentials(
    series: Series,
    settings: PerfusionSettings,
    progress: Progress,
    resume: Checkpoint | None,
    on_checkpoint: Callable[[Callable[[], Checkpoint]], None],
) -> Estimate:
    """Minimise `negative_log_posterior` in stages."""
    intervals = len(series.frames) - 1
    changes = np.diff(series.frames[:, series.interior], axis=0)
    unit = float(np.sqrt(np.square(changes, dtype=float).mean()))
    series = replace(series, frames=series.frames / np.float32(unit))
    free = np.array(3 * [settings.fields != "diffusion"] + [settings.fields != "advection"])
    prior = Prior.on(series.interior, series.spacing, settings.smoothness, free)
    shortest = min(settings.window or _SHORTEST_WINDOW, _SHORTEST_WINDOW, intervals)
    state = _State(
        cosines=np.zeros((4, *prior.spectrum.shape), np.float32),
        corrections=np.zeros((math.ceil(intervals / shortest), series.interior.size), np.float32),
        amplitudes=prior.amplitudes,
    )
    if resume is not None:
        state = _State(**{name: a if a.ndim else a.item() for name, a in resume.items()})  # pyright: ignore[reportArgumentType]

    def report(steps: int, snapshot: Callable[[], _State]) -> None:
        progress("Fitting the fields", steps, settings.max_iterations)
        on_checkpoint(lambda: {name: np.asarray(value) for name, value in vars(snapshot()).items()})

    white_noise, roughness = series.noise(), _roughness(series)
    noise = math.hypot(white_noise, MODEL_ERROR)
    while True:
        prior = replace(prior, amplitudes=state.amplitudes)
        # What exceeds the noise is the model's own error, which is alike in nearby voxels.
        independence = float(
            np.clip((_NEAR_NOISE * noise / state.misfit) ** 4, _LEAST_INDEPENDENCE, 1)
        )
        leverage = independence * intervals * (state.window + 1) * (state.window + 2) / 12
        information = leverage * roughness / state.misfit**2
        problem = spread(
            _problem(series, prior, information, independence, state), series.interior.size
        )
        explicable = max(1 - (white_noise / state.misfit) ** 2, _LEAST_EXPLICABLE)
        tolerance = max(_TOLERANCE * explicable * independence * changes.size, 1.0)
        budget = settings.max_iterations - len(state.history)
        steps = budget if state.last else min(budget, _STAGE_ITERATIONS[state.stage > 0])
        state, coefficients, status = _run_stage(problem, state, steps, tolerance, report)
        if state.last or len(state.history) >= settings.max_iterations:
            break
        longest = settings.window or (intervals if state.misfit < _NEAR_NOISE * noise else 0)
        window = (
            max(state.window, min(3 * state.window, longest, intervals))
            if state.stage
            else shortest
        )
        amplitudes = state.amplitudes
        if state.stage:
            # MacKay's update is slow to give up a field that is not there.
            sizes = np.maximum(gathered(field_sizes(problem, coefficients)), 1e-4)
            amplitudes = np.minimum(prior.learnt(state.cosines, information), _HEADROOM * sizes)
        settled = window == state.window and (amplitudes > state.amplitudes / 1.5).all()
        state = replace(
            state,
            corrections=state.corrections * (window == state.window),
            amplitudes=amplitudes,
            stage=state.stage + 1,
            window=window,
            last=bool(state.stage and settled) or state.stage + 1 >= _MOST_STAGES,
        )

    always = np.ones(intervals, bool)
    velocity, diffusivity, from_first, needed = fields_and_prediction(
        problem, coefficients, ~always
    )
    return Estimate(
        checks=(speed_check(float(gathered(needed))),),
        velocity=gathered(velocity),
        diffusivity=gathered(diffusivity),
        from_first=unit * gathered(from_first),
        from_previous=unit * gathered(fields_and_prediction(problem, coefficients, always)[2]),
        window=state.window,
        status=status if state.last else Status.ITERATION_LIMIT,
        history=tuple(state.history.tolist()),
    )


def _run_stage(
    problem: Problem,
    state: _State,
    steps: int,
    tolerance: float,
    report: Callable[[int, Callable[[], _State]], None],
) -> tuple[_State, jax.Array, Status]:
    """The history is the misfit, relative to the change from one frame to the next."""
    gain, start_gain = gathered(problem.fields.gain), float(problem.start_gain)
    misfits, latest = [], state.misfit

    def evaluate(unknowns: tuple) -> tuple:
        nonlocal latest
        (value, latest), gradient = objective_and_gradient(unknowns, problem)
        return value, gradient

    def state_at(unknowns: tuple) -> _State:
        cosines, corrections = gain * gathered(unknowns[0]), start_gain * gathered(unknowns[1])
        history = np.append(state.history, misfits)
        return replace(state, cosines=cosines, corrections=corrections, history=history)

    def on_step(done: int, unknowns: tuple) -> None:
        misfits.append(float(latest))
        report(len(state.history) + done, lambda: state_at(unknowns))

    start = (state.cosines / np.maximum(gain, 1e-30), state.corrections / (start_gain or 1))
    fit = lbfgs(
        evaluate,
        spread(jax.device_put(start), state.corrections.shape[1]),
        tolerance=tolerance,
        max_iterations=steps,
        on_step=on_step,
    )
    return (
        replace(state_at(fit.value), misfit=(misfits or [state.misfit])[-1]),
        fit.value[0],
        fit.status,
    )


def _roughness(series: Series) -> np.ndarray:
    """The mean squares of the tracer's slope and of its Laplacian, which V and D multiply.

    Products of successive frames leave out the noise.
    """
    slopes, bends = [], []
    for first in np.unique(np.linspace(0, len(series.frames) - 2, 6).astype(int)):
        pair = [series.slopes(frame) for frame in series.frames[first : first + 2]]
        curved = [
            sum(series.slopes(part)[axis] for axis, part in enumerate(slope)) for slope in pair
        ]
        slopes.append((pair[0] * pair[1])[:, series.interior].mean())
        bends.append(np.asarray(curved[0] * curved[1])[series.interior].mean())
    slope = max(float(np.mean(slopes)), 1e-3)
    return np.array([slope, max(float(np.mean(bends)), 1e-2 * slope)])


def _problem(
    series: Series, prior: Prior, information: np.ndarray, independence: float, state: _State
) -> Problem:
    intervals = len(series.frames) - 1
    # Windows of nearly equal length, none longer than asked for.
    window_of = np.arange(intervals) * math.ceil(intervals / state.window) // intervals
    restarts = np.diff(window_of, prepend=-1) > 0
    if not state.stage:  # more windows than corrections, but none is used: they share variances
        window_of = window_of * len(state.corrections) // intervals
    deep = np.asarray(ndimage.binary_erosion(series.interior, axes=series.grid.axes))
    start_gain = (state.stage > 0) * state.misfit / math.sqrt(independence * (state.window + 1))

    return Problem(
        grid=jax.device_put(series.grid),
        fields=prior.fields(information),
        frames=single(series.flat),
        voxel_weight=single(np.where(deep, 1, _RIM_WEIGHT * series.interior).ravel()),
        frame_weight=single(~series.held_out),
        restarts=jnp.asarray(restarts),
        window_of=jnp.asarray(window_of.astype(np.int32)),
        start_gain=single(start_gain),
        independence=single(independence),
    )
