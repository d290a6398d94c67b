"""What stays the same through the stages of a fit, and each stage's problem."""

import math
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jmr.numerics.compute.devices import spread
from jmr.numerics.compute.precision import single
from jmr.perfusion.transport.potential.arrival import Arrival
from jmr.perfusion.transport.potential.fields import Prior
from jmr.perfusion.transport.potential.objective import Problem
from jmr.perfusion.transport.series import Checkpoint, Series
from jmr.settings.perfusion import PerfusionSettings

_SHORTEST_WINDOW = 4
_RIM_WEIGHT = 0.1  # next to the prescribed voxels, whose noise and coarse timing leak in
_FAINT_DIFFUSIVITY = 0.002  # a bolus starts from the conventional model, or very nearly


@dataclass(frozen=True)
class State:
    """Where the fit stands. It holds nothing but numbers, so it can be saved."""

    cosines: np.ndarray
    corrections: np.ndarray
    flows: np.ndarray
    amplitudes: np.ndarray
    history: np.ndarray = field(default_factory=lambda: np.zeros(0))
    stage: int = 0
    window: int = 1
    misfit: float = 0.7
    last: bool = False
    affordable_steps: int = 5

    def saved(self) -> Checkpoint:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    def resumed(self, saved: Checkpoint) -> "State":
        """A checkpoint of a fit without clearance or arrival takes those from this state."""
        values = {name: array if array.ndim else array.item() for name, array in saved.items()}
        for name in ("cosines", "amplitudes"):
            values[name] = np.concatenate([saved[name], getattr(self, name)[len(saved[name]) :]])
        return replace(self, **values)


@dataclass(frozen=True)
class Setup:
    """The series is in units of its typical change from one frame to the next."""

    series: Series
    prior: Prior
    arrival: Arrival | None
    voxel_weight: Float[np.ndarray, " voxel"]
    sensitivity: Float[np.ndarray, "3"]
    """The mean squares of what V, D and k multiply."""
    first_window: int

    @staticmethod
    def of(series: Series, arrival: Arrival | None, settings: PerfusionSettings) -> "Setup":
        intervals = len(series.durations)
        moving = 3 * [settings.fields != "diffusion"] + [settings.fields != "advection"]
        free = np.array([*moving, settings.model == "exchange"])
        deep = np.asarray(ndimage.binary_erosion(series.interior, axes=series.grid.axes))
        weight = np.where(deep, 1, _RIM_WEIGHT * series.interior).ravel()
        if arrival is None:
            trust, clearance = series.interior.ravel(), _overall_clearance(series)
            window = min(settings.window or _SHORTEST_WINDOW, _SHORTEST_WINDOW)
        else:
            trust, clearance = arrival.trust, float(np.median(arrival.clearance[series.interior]))
            # The input drives every frame, so a long window cannot lose its way.
            window = settings.window or intervals
        prior = Prior.on(series.interior, series.spacing, settings.smoothness, free, clearance)
        sensitivity = _sensitivity(series, trust.reshape(series.interior.shape))
        return Setup(series, prior, arrival, weight * trust, sensitivity, min(window, intervals))

    def first_state(self) -> State:
        windows = math.ceil(len(self.series.durations) / self.first_window)
        state = State(
            cosines=np.zeros((5, *self.prior.spectrum.shape), np.float32),
            corrections=np.zeros((windows, self.series.interior.size), np.float32),
            flows=np.zeros((2, 0), np.float32),
            amplitudes=self.prior.amplitudes,
        )
        if self.arrival is None:
            return state
        uneven = self.arrival.clearance[self.series.interior].std() + 0.05 * state.amplitudes[2]
        return replace(
            state,
            amplitudes=np.append(state.amplitudes[:2], uneven),
            cosines=self.prior.cosines_of(self.arrival.clearance, _FAINT_DIFFUSIVITY),
            flows=self.arrival.flows,
            stage=1,
            window=self.first_window,
            misfit=self.arrival.misfit,
        )

    def information(self, state: State, independence: float) -> Float[np.ndarray, "3"]:
        """The data term's mean curvature per voxel, in V, in D and in k."""
        # An error in a field adds up over a window, or until the tracer is cleared.
        memory = min(state.window, 3 / (self.prior.free[4] * self.prior.mean_clearance + 1e-9))
        leverage = np.square(self.series.durations).sum() * (memory + 1) * (memory + 2) / 12
        return independence * leverage * self.sensitivity / state.misfit**2

    def problem(self, state: State, independence: float) -> Problem:
        series, intervals = self.series, len(self.series.durations)
        # Windows of nearly equal length, none longer than asked for.
        window_of = np.arange(intervals) * math.ceil(intervals / state.window) // intervals
        restarts = np.diff(window_of, prepend=-1) > 0
        if not state.stage:  # more windows than corrections, but none is used: they share variances
            window_of = window_of * len(state.corrections) // intervals
        deviation = state.misfit / math.sqrt(independence)
        flow_gain = np.zeros((2, 0))
        if self.arrival is not None:
            flow_gain = deviation / np.sqrt(self.voxel_weight * self.arrival.responses + 1e-3)
        prior = replace(self.prior, amplitudes=state.amplitudes)
        problem = Problem(
            grid=jax.device_put(series.grid),
            fields=prior.fields(self.information(state, independence)),
            frames=single(series.flat),
            durations=single(series.durations),
            voxel_weight=single(self.voxel_weight),
            frame_weight=single(~series.held_out),
            restarts=jnp.asarray(restarts),
            window_of=jnp.asarray(window_of.astype(np.int32)),
            start_gain=single((state.stage > 0) * deviation / math.sqrt(state.window + 1)),
            arrival_courses=None if self.arrival is None else single(self.arrival.courses),
            flow_gain=single(flow_gain),
            independence=single(independence),
            affordable_steps=state.affordable_steps,
        )
        return spread(problem, series.interior.size)


def _overall_clearance(series: Series) -> float:
    """The rate at which the total falls, by least squares."""
    totals = series.frames[:, series.interior].sum(axis=1, dtype=float)
    exposures = (totals[1:] + totals[:-1]) / 2 * series.durations
    return float(np.clip(-np.diff(totals) @ exposures / (exposures @ exposures + 1e-30), 0, 2))


def _sensitivity(series: Series, trust: np.ndarray) -> Float[np.ndarray, "3"]:
    """The mean squares of the tracer's slope, of its Laplacian and of itself.

    Products of successive frames leave out the noise.
    """

    def mean(products: np.ndarray) -> float:
        return float((products * trust).sum() / trust.sum())

    squares = []
    for first in np.unique(np.linspace(0, len(series.frames) - 2, 6).astype(int)):
        frames = series.frames[first : first + 2]
        slopes = [series.slopes(frame) for frame in frames]
        bends = [
            np.sum([series.slopes(part)[axis] for axis, part in enumerate(slope)], axis=0)
            for slope in slopes
        ]
        by_axis = (slopes[0] * slopes[1]).mean(axis=0)
        squares.append([mean(by_axis), mean(bends[0] * bends[1]), mean(frames[0] * frames[1])])
    slope, bend, level = np.mean(squares, axis=0)
    slope = max(slope, 1e-3)
    return np.array([slope, max(bend, 1e-2 * slope), max(level, slope)])
