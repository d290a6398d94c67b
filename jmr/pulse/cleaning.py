"""A run without its cardiac signal."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Real

from jmr.numerics import Progress
from jmr.numerics.compute.batching import map_threads
from jmr.numerics.solution import reported, silent
from jmr.pulse.acquisition import EpiAcquisition
from jmr.pulse.heart.clock import Clock
from jmr.pulse.heart.heartbeat import Heartbeat
from jmr.pulse.regressors import slice_regressors

_ACTIVITY_HZ = 0.1  # the blood's response passes little that is faster
_MOST_SLOW_SHARE = 0.5  # of the frames, so that some are left to measure the pulse at a long TR
_RIDGE = 0.001
"""Of a regressor's energy. It is ten times what leaks from a slow sine into the fast part."""
_SINES_PER_CYCLE = 2  # whole cycles alone would let the sines between them leak into the fit
_LEAKAGE = 0.01  # of a slow sine's size; each tenth of that would cost two more terms
_ROUNDING = 1e-6  # gaps make the slow terms depend on each other


@dataclass(frozen=True)
class CleanedRun:
    """A series without its pulse, and how much that was."""

    series: Float[np.ndarray, "x y z frame"]
    removed_share: Float[np.ndarray, "x y z"]
    """Of each voxel's variance at periods shorter than `kept_period_s`."""
    kept_period_s: float
    """Activity with this period or a longer one has no part in the fit."""
    visible_share: float
    """Of the pulse's first harmonic: the part that the frames show at shorter periods."""


class _SliceModel(NamedTuple):
    """`slow` and `probes` are orthonormal. Each probe is the fast part of one of the `waves`."""

    known: Bool[np.ndarray | Array, " frame"]
    slow: Float[np.ndarray | Array, "frame term"]
    probes: Float[np.ndarray | Array, "frame wave"]
    waves: Float[np.ndarray | Array, "frame wave"]


def remove_pulse(
    series: Real[np.ndarray, "x y z frame"],
    acquisition: EpiAcquisition,
    heartbeat: Heartbeat,
    *,
    progress: Progress = silent,
) -> CleanedRun:
    """Fit harmonics of the heartbeat beside slow terms in each voxel, and subtract the harmonics.

    The slow terms keep activity out of the fit, even where an alias of the pulse has its period.
    Each harmonic is shrunk by its noise, so a voxel that does not pulsate changes little. Frames
    that are not `heartbeat.known` have no weight and stay as they are, and so does a voxel that is
    not finite in the others.
    """
    axis = acquisition.slice_axis
    heartbeat.require_shape(series.shape[axis : axis + 1] + series.shape[3:])
    slow, kept_period_s = _slow_terms(Clock.of(acquisition, series.shape[3]))
    regressors = slice_regressors(heartbeat)
    cleaned = np.empty_like(series, np.float32)
    sources, targets = np.moveaxis(series, axis, 0), np.moveaxis(cleaned, axis, 0)

    def clean(index: int) -> tuple[np.ndarray, float]:
        model = _slice_model(regressors[index], slow, heartbeat.known[index])
        curves = jnp.asarray(sources[index].astype(np.float32, copy=False))
        targets[index], removed = _clean_slice(curves, model)
        return np.asarray(removed), _visible_share(regressors[index, :, :2], model)

    slices = map_threads(clean, range(len(sources)), large=True)
    results = reported(slices, progress, "Removing the pulse", len(sources))
    removed, visible = zip(*results, strict=True)
    return CleanedRun(cleaned, np.stack(removed, axis), kept_period_s, float(np.median(visible)))


def _slow_terms(clock: Clock) -> tuple[Float[np.ndarray, "frame term"], float]:
    """The fewest terms that hold every slow sine, whatever its phase. Also the shortest period."""
    starts_s = clock.frame_starts_s
    period_s = max(1 / _ACTIVITY_HZ, 2 * clock.frame_time_s / _MOST_SLOW_SHARE)
    count = _SINES_PER_CYCLE * int(np.ceil(starts_s[-1] / period_s)) + 1
    angles = 2 * np.pi * np.outer(starts_s, np.linspace(0, 1 / period_s, count))
    terms = _span(np.hstack([np.cos(angles), np.sin(angles)]), _LEAKAGE)
    return terms[:, terms.any(axis=0)], period_s


def _span(columns: np.ndarray, tolerance: float) -> Float[np.ndarray, "frame term"]:
    """Orthonormal. Terms that the columns hardly hold are zero, so that all slices have as many."""
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors * (sizes > tolerance * sizes[0])


def _slice_model(
    regressors: Float[np.ndarray, "frame wave"],
    slow: Float[np.ndarray, "frame term"],
    known: Bool[np.ndarray, " frame"],
) -> _SliceModel:
    basis = _span(slow * known[:, None], _ROUNDING)
    fast = regressors - basis @ (basis.T @ regressors)
    gram = fast.T @ fast + _RIDGE * len(known) / 2 * np.eye(fast.shape[1])
    # In this order, what the aliases of two harmonics share goes to the lower and stronger one.
    unmixing = np.linalg.inv(np.linalg.cholesky(gram)).T
    parts = (basis, fast @ unmixing, regressors @ unmixing)
    return _SliceModel(known, *(part.astype(np.float32) for part in parts))


def _visible_share(first: Float[np.ndarray, "frame 2"], model: _SliceModel) -> float:
    """A cosine and a sine together have an energy of 1 in each frame."""
    fast_energy = np.square(first).sum() - np.square(model.slow.T @ first).sum()
    return float(max(fast_energy, 0) / max(int(model.known.sum()), 1))


@jax.jit
def _clean_slice(
    curves: Float[Array, "row column frame"], model: _SliceModel
) -> tuple[Float[Array, "row column frame"], Float[Array, "row column"]]:
    """The curves without their pulse, and the share of their fast variance that it held."""
    change = _relative_change(curves, jnp.asarray(model.known))
    slow = jnp.matmul(change.values, model.slow, precision="highest")
    sizes = jnp.matmul(change.values, model.probes, precision="highest")
    fast_energy = jnp.sum(change.values**2, axis=-1) - jnp.sum(slow**2, axis=-1)
    frames = jnp.sum(model.known, dtype=curves.dtype)
    freedom = jnp.maximum(frames - jnp.sum(model.slow**2) - sizes.shape[-1], 1)
    noise_variance = jnp.maximum(fast_energy - jnp.sum(sizes**2, axis=-1), 0) / freedom
    shrunk = _shrunk(sizes, noise_variance, jnp.asarray(model.waves))
    pulse = change.unit * jnp.matmul(shrunk, model.waves.T, precision="highest")
    removed = jnp.sum(sizes**2 - (sizes - shrunk) ** 2, axis=-1)
    return curves - pulse, jnp.where(removed > 0, removed / jnp.maximum(fast_energy, removed), 0)


class _Change(NamedTuple):
    values: Float[Array, "row column frame"]
    unit: Float[Array, "row column 1"]


def _relative_change(
    curves: Float[Array, "row column frame"], known: Bool[Array, " frame"]
) -> _Change:
    """About the mean and at most 1, so that float32 holds its squares. Zero where it is unknown."""
    known = known[None, None]
    usable = known & jnp.all(jnp.isfinite(curves) | ~known, axis=-1, keepdims=True)
    mean = jnp.mean(curves, axis=-1, keepdims=True, where=known)
    change = jnp.where(usable, curves - mean, 0)
    unit = jnp.max(jnp.abs(change), axis=-1, keepdims=True)
    return _Change(change / jnp.where(unit > 0, unit, 1), unit)


def _shrunk(
    sizes: Float[Array, "row column wave"],
    noise_variance: Float[Array, "row column"],
    waves: Float[Array, "frame wave"],
) -> Float[Array, "row column wave"]:
    """Each harmonic's cosine and sine, times the share of their power that is not noise.

    A wave that is mostly slow magnifies the noise in its size. Noise passes a threshold t with the
    chance exp(-t), so one that rises with the logarithm of that gain lets no more of it through.
    """
    gain = jnp.sum(waves**2, axis=0).reshape(-1, 2).mean(axis=1)
    threshold = 1 + jnp.log(jnp.maximum(gain, 1))
    power = jnp.mean(sizes.reshape(*sizes.shape[:2], -1, 2) ** 2, axis=-1)
    noise = noise_variance[..., None] * threshold[None, None]
    return sizes * jnp.repeat(jnp.where(power > noise, 1 - noise / power, 0), 2, axis=-1)
