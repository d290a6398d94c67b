"""The default method: L-BFGS on smooth potentials, over windows that grow while the model holds.

Short windows cannot mistake one feature of the tracer for the next, and long ones average more
noise. Between the stages, the prior's amplitudes are learnt from the fields so far.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from jmr.errors import FitError
from jmr.numerics import Progress, Status
from jmr.numerics.compute.devices import gathered, spread
from jmr.numerics.solvers.loops import stretches
from jmr.numerics.solvers.quasi_newton import ScaledLbfgs
from jmr.perfusion.sampling import ArterialInput
from jmr.perfusion.transport.checks import speed_check
from jmr.perfusion.transport.potential.arrival import fit_arrival
from jmr.perfusion.transport.potential.objective import (
    MODEL_ERROR,
    Problem,
    Unknowns,
    field_sizes,
    rates_and_prediction,
)
from jmr.perfusion.transport.potential.setup import Setup, State
from jmr.perfusion.transport.series import Checkpoint, Estimate, Series
from jmr.settings.perfusion import PerfusionSettings

_STAGE_ITERATIONS = (8, 30)  # of the first stage, and of the others but the last
_STILL_ITERATIONS = 60
_MOST_STAGES = 6
_NEAR_NOISE = 1.1
_HEADROOM = 4
_SLIGHT_FALL = 0.98  # of a bolus's misfit in a stage; then the conventional model was all but right
_MOST_STEPS, _MOST_VOXEL_STEPS = 80, 20_000_000  # per frame; the adjoint keeps them all, in 0.2 GB
_LEAST_INDEPENDENCE = 0.03
_TOLERANCE = 3e-4  # fall per step, relative to the misfit that is not noise
_LEAST_EXPLICABLE = 0.05  # or a fit at the noise level would creep on to the iteration limit

Report = Callable[[int, Callable[[], State]], None]


def fit_potentials(
    series: Series,
    settings: PerfusionSettings,
    aif: ArterialInput | None,
    times_s: Float[np.ndarray, " frame"],
    progress: Progress,
    resume: Checkpoint | None,
    on_checkpoint: Callable[[Callable[[], Checkpoint]], None],
) -> Estimate:
    """Minimise `negative_log_posterior` in stages, and then once more without transport."""
    changes = np.diff(series.frames[:, series.interior], axis=0)
    unit = float(np.sqrt(np.square(changes, dtype=float).mean()))
    series = replace(series, frames=series.frames / unit, withheld=series.withheld / unit)
    setup = Setup.of(series, None if aif is None else fit_arrival(series, aif, times_s), settings)
    state = setup.first_state() if resume is None else setup.first_state().resumed(resume)

    def report(steps: int, snapshot: Callable[[], State]) -> None:
        progress("Fitting the fields", steps, settings.most_steps)
        on_checkpoint(lambda: snapshot().saved())

    white_noise = series.noise()
    near_noise = _NEAR_NOISE * math.hypot(white_noise, MODEL_ERROR)
    while True:
        # What exceeds the noise is the model's own error, which is alike in nearby voxels.
        independence = float(np.clip((near_noise / state.misfit) ** 4, _LEAST_INDEPENDENCE, 1))
        problem = setup.problem(state, independence)
        information = setup.information(state, independence)
        explicable = max(1 - (white_noise / state.misfit) ** 2, _LEAST_EXPLICABLE)
        tolerance = max(_TOLERANCE * explicable * independence * changes.size, 1.0)
        budget = settings.most_steps - len(state.history)
        steps = budget if state.last else min(budget, _STAGE_ITERATIONS[state.stage > 0])
        before = state
        state, unknowns, status = _run_stage(problem, state, steps, tolerance, report)
        if state.last or len(state.history) >= settings.most_steps:
            break
        if not state.stage:
            state = replace(state, stage=1, window=setup.first_window)
            continue
        sizes, needed_steps = map(gathered, field_sizes(problem, unknowns.coefficients))
        prior = replace(setup.prior, amplitudes=state.amplitudes)
        # MacKay's update is slow to give up a field that is not there.
        ceiling = np.where([True, True, prior.free[4]], _HEADROOM * np.maximum(sizes, 1e-4), np.inf)
        amplitudes = np.minimum(prior.learnt(state.cosines, information), ceiling)
        longest = settings.window or (len(changes) if state.misfit < near_noise else 0)
        state = _next_stage(state, amplitudes, min(longest, len(changes)))
        if aif is not None and state.misfit > _SLIGHT_FALL * before.misfit:
            state = replace(state, last=True)
        if settings.exchanges and needed_steps > state.affordable_steps:
            state = _with_more_steps(state, series.interior.size)

    held_out_errors = None
    if settings.model == "exchange" and series.held_out.any():
        # A bolus starts anew, since its flows have been sharpened to make up for any diffusion.
        start = state if aif is None else setup.first_state()
        still, steps = replace(problem, moves=False), min(settings.most_steps, _STILL_ITERATIONS)

        def report_still(count: int, _: Callable[[], State]) -> None:
            progress("Fitting no transport", count - len(start.history), steps)

        _, without, _ = _run_stage(still, start, steps, tolerance, report_still)
        held_out_errors = np.stack(
            [_held_out_errors(setup, problem, unknowns), _held_out_errors(setup, still, without)]
        )

    measured_starts = unknowns._replace(corrections=0 * unknowns.corrections)
    always = np.ones(len(changes), bool)
    rates, from_first, needed = rates_and_prediction(problem, measured_starts, ~always)
    return Estimate(
        checks=(speed_check(float(gathered(needed)), problem.affordable_steps),),
        velocity=gathered(rates.velocity),
        diffusivity=gathered(rates.diffusivity),
        clearance=gathered(rates.clearance) if settings.model == "exchange" else None,
        from_first=unit * gathered(from_first),
        from_previous=unit * gathered(rates_and_prediction(problem, measured_starts, always)[1]),
        held_out_errors=held_out_errors,
        window=state.window,
        status=status if state.last else Status.ITERATION_LIMIT,
        history=tuple(state.history.tolist()),
    )


def _next_stage(state: State, amplitudes: np.ndarray, longest_window: int) -> State:
    """It is the last if the window stays as it is, and no field's prior has shrunk much."""
    window = max(state.window, min(3 * state.window, longest_window))
    kept = amplitudes > state.amplitudes / 1.5
    return replace(
        state,
        corrections=state.corrections * (window == state.window),
        amplitudes=amplitudes,
        stage=state.stage + 1,
        window=window,
        last=bool(window == state.window and kept.all()) or state.stage + 1 >= _MOST_STAGES,
    )


def _with_more_steps(state: State, voxels: int) -> State:
    """For fields that press against the limit, as they do between frames that are minutes apart."""
    steps = min(4 * state.affordable_steps, _MOST_STEPS, _MOST_VOXEL_STEPS // voxels)
    if steps <= state.affordable_steps:
        return state
    return replace(state, affordable_steps=steps, last=state.stage >= _MOST_STAGES)


def _run_stage(
    problem: Problem, state: State, steps: int, tolerance: float, report: Report
) -> tuple[State, Unknowns, Status]:
    """The history is the misfit, relative to the change from one frame to the next."""
    gains = [
        gathered(gain) for gain in (problem.fields.gain, problem.start_gain, problem.flow_gain)
    ]
    misfits: list[float] = []

    def state_at(unknowns: Unknowns, done: int) -> State:
        cosines, corrections, flows = map(np.multiply, gains, map(gathered, unknowns))
        history = np.append(state.history, misfits[:done])
        return replace(
            state, cosines=cosines, corrections=corrections, flows=flows, history=history
        )

    start = (
        values / np.maximum(gain, 1e-30)
        for values, gain in zip((state.cosines, state.corrections, state.flows), gains, strict=True)
    )
    unknowns = spread(Unknowns(*jax.device_put(list(start))), state.corrections.shape[1])
    solver, status = ScaledLbfgs(tolerance=tolerance, max_iterations=steps), Status.ITERATION_LIMIT
    for stretch in stretches(solver, problem, unknowns):
        unknowns, status = stretch.state.point, stretch.state.status
        if status is Status.NOT_FINITE:
            raise FitError("The objective is not finite at the starting point.")
        done = len(state.history) + len(misfits)
        misfits += stretch.misfits
        # The state at a step within the stretch could be had only by taking steps again.
        latest = functools.partial(state_at, unknowns, len(misfits))
        for count in range(1, len(stretch) + 1):
            report(done + count, latest)
    misfit = (misfits or [state.misfit])[-1]
    return replace(state_at(unknowns, len(misfits)), misfit=misfit), unknowns, status


def _held_out_errors(
    setup: Setup, problem: Problem, unknowns: Unknowns
) -> Float[np.ndarray, "x y z"]:
    """Weighted sums of squares, each frame predicted from the start of the window before its own.

    From the noisy frame before it, any diffusion would seem to help, by smoothing that noise. From
    its own window's start, which later frames pull along, standing still would seem as good.
    """
    series, restarts = setup.series, gathered(problem.restarts)
    held, window = series.held_out[1:], np.cumsum(restarts) - 1
    every_other = (restarts & (window % 2 == parity) for parity in (0, 1))
    from_even, from_odd = (
        gathered(rates_and_prediction(problem, unknowns, own)[1])[held] for own in every_other
    )
    earlier = np.maximum(window[held] - 1, 0)
    predicted = np.where(earlier[:, None] % 2, from_odd, from_even)
    misses = predicted - series.withheld.reshape(predicted.shape)
    return (setup.voxel_weight * np.square(misses).sum(axis=0)).reshape(series.interior.shape)
