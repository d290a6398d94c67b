"""The voxels of each slice that may show the pulse: those that vary more than their neighbours.

A pulse stands out in this way, while breathing and the brain's activity are widespread.
"""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jmr.numerics.compute.batching import map_threads, pad_to
from jmr.numerics.compute.precision import single
from jmr.numerics.compute.small_systems import solve_positive_definite
from jmr.pulse.heart.clock import Clock, Phase
from jmr.pulse.heart.harmonics import drift_basis
from jmr.pulse.selfgating.courses import Courses, contract, principal_curves, ridge, without

_CANDIDATES = 768  # of a slice; a fixed number keeps the search's cost apart from the scan's size
_RING = ((1, 2), (2, 1), (2, -1), (1, -2), (-1, -2), (-2, -1), (-2, 1), (-1, 2))
"""Offsets in a slice, just far enough to leave a vessel."""
_RING_SHARE = 0.8  # below one, so a wide region that does pulsate keeps some of its signal
_SLOW_HZ = 0.08  # the brain's own activity lies mostly below this

Scores = Complex[np.ndarray, "slice voxel"]


@dataclass(frozen=True)
class Candidates:
    """Each curve is a voxel's change less most of that around it, and has an energy of one."""

    curves: Float[Array, "slice voxel frame"]
    restlessness: Float[np.ndarray, "slice voxel"]
    """The share of a voxel's variance that its neighbours lack."""
    places: Int[np.ndarray, "slice voxel"]
    plane: tuple[int, ...]
    known: Float[Array, "slice frame"]
    drift: Float[Array, "frame term"]
    activity: Float[Array, "frame term"]
    """All changes that are as slow as the brain's activity. Both bases are orthonormal."""

    @staticmethod
    def of(
        slices: Float[np.ndarray, "slice row column frame"],
        mask: Bool[np.ndarray, "slice row column"],
        known: Bool[np.ndarray, "slice frame"],
        clock: Clock,
    ) -> "Candidates":
        bases = drift_basis(clock), _slow_cosines(clock)
        bases = [np.linalg.qr(basis * known.any(axis=0, keepdims=True).T)[0] for basis in bases]
        terms = max(basis.shape[1] for basis in bases)  # one shape, and so one compilation
        drift, activity = (single(pad_to(basis, terms, axis=1)) for basis in bases)

        def of_slice(index: int) -> list[np.ndarray]:
            # A file's frames lie one after another, so this order spares a transposition.
            frames = np.ascontiguousarray(slices[index].T, np.float32)
            found = most_restless(frames, mask[index].T, known[index], single(bases[0]))
            return list(map(np.asarray, found))  # waiting here keeps few slices in memory

        found = zip(*map_threads(of_slice, range(len(slices))), strict=True)
        curves, restlessness, places = map(np.stack, found)
        plane = mask[0].T.shape
        return Candidates(
            single(curves), restlessness, places, plane, single(known), drift, activity
        )

    def restless_courses(self, drift: Float[Array, "frame term"], focal: bool) -> Courses:
        """For a search that knows no rhythm yet."""
        return self._courses(
            single(self.restlessness**2 * np.asarray(energies(self.curves, drift))), drift, focal
        )

    def following_courses(self, scores: Scores) -> Courses:
        """Of the voxels that follow a rhythm, each weighted by the share that it explains."""
        strength = np.abs(scores) ** 2
        return self._courses(single(strength / (strength + len(self.drift))), self.drift, True)

    def _courses(self, weights: Array, drift: Array, focal: bool) -> Courses:
        return Courses(principal_curves(self.curves, weights, drift, focal), drift, self.known)

    def scores(self, phase: Phase, drift: Float[Array, "frame term"] | None = None) -> Scores:
        """Each voxel's first harmonic, in units of its error."""
        courses = Courses(self.curves, self.drift if drift is None else drift, self.known)
        return np.asarray(first_harmonics(courses, single(phase % (2 * np.pi))))

    def mapped(self, scores: Scores) -> Complex[np.ndarray, "slice column row"]:
        """Zero where there is no candidate."""
        size = int(np.prod(self.plane))
        planes = np.zeros((len(scores), max(size, _CANDIDATES)), scores.dtype)
        np.put_along_axis(planes, self.places, scores, axis=1)
        return planes[:, :size].reshape(-1, *self.plane)


def _slow_cosines(clock: Clock) -> Float[np.ndarray, "frame term"]:
    """With a straight line, which cosines hold badly. They take at most a third of the frames."""
    frames = len(clock.frame_starts_s)
    count = min(int(2 * frames * clock.frame_time_s * _SLOW_HZ), frames // 3)
    cosines = np.cos(np.pi * np.outer(np.arange(frames) + 0.5, np.arange(2, count)) / frames)
    return np.hstack([drift_basis(clock)[:, :2], cosines])


@jax.jit
def most_restless(
    frames: Float[np.ndarray | Array, "frame column row"],
    mask: Bool[np.ndarray | Array, "column row"],
    known: Bool[np.ndarray | Array, " frame"],
    drift: Float[Array, "frame term"],
) -> tuple[Float[Array, "voxel frame"], Float[Array, " voxel"], Int[Array, " voxel"]]:
    """A slice's candidates: their curves, their restlessness and their places."""
    counts = jnp.asarray(known[:, None, None] & mask[None])
    frames = jnp.where(counts, frames, 0)
    frames /= jnp.abs(frames).max() + 1e-35
    changes = jnp.where(counts, frames - frames.mean(axis=0, keepdims=True, where=counts), 0)
    changes = jnp.where(counts, changes - _RING_SHARE * _ring_mean(changes), 0)
    changes = changes.reshape(len(frames), -1)
    changes -= contract("ft,tv->fv", drift, contract("ft,fv->tv", drift, changes))

    energy = jnp.sum(changes**2, axis=0)
    has_signal = energy > 1e-12 * len(frames)  # beyond rounding
    curves = jnp.where(has_signal[None], changes * jax.lax.rsqrt(energy)[None], 0)
    own_share = 1 - _opened(energy.reshape(mask.shape)).ravel() / energy
    # Voxels that change in rare jumps, as the eyes do, count less than noise would.
    jumpiness = jnp.maximum(jnp.sum(curves**4, axis=0) * len(frames) / 3, 1)
    restlessness = jnp.where(has_signal, (own_share + 1e-3) / jumpiness**2, 0)

    missing = max(_CANDIDATES - len(energy), 0)
    restlessness, places = jax.lax.top_k(jnp.pad(restlessness, (0, missing)), _CANDIDATES)
    return jnp.pad(curves, ((0, 0), (0, missing)))[:, places].T, restlessness, places


def _ring_mean(frames: Float[Array, "frame column row"]) -> Float[Array, "frame column row"]:
    reach, (columns, rows) = int(np.max(_RING)), frames.shape[1:]
    padded = jax.lax.optimization_barrier(jnp.pad(frames, ((0, 0), (reach,) * 2, (reach,) * 2)))
    corners = np.add(_RING, reach).tolist()
    shifted = [padded[:, left : left + columns, top : top + rows] for left, top in corners]
    return functools.reduce(jnp.add, shifted) / len(_RING)


def _opened(plane: Float[Array, "column row"]) -> Float[Array, "column row"]:
    """Without the peaks that are narrower than the ring. An edge stays where it is."""
    window = (2 * int(np.max(_RING)) + 1,) * 2
    lowest = jax.lax.reduce_window(plane, jnp.inf, jax.lax.min, window, (1, 1), "SAME")
    return jax.lax.reduce_window(lowest, -jnp.inf, jax.lax.max, window, (1, 1), "SAME")


@jax.jit
def energies(
    curves: Float[Array, "slice voxel frame"], drift: Float[Array, "frame term"]
) -> Float[Array, "slice voxel"]:
    """What is left beside the drift."""
    slow = contract("svf,ft->svt", curves, drift)
    return jnp.maximum(jnp.sum(curves**2, axis=2) - jnp.sum(slow**2, axis=2), 0)


@jax.jit
def first_harmonics(
    voxels: Courses, phase: Float[Array, "slice frame"]
) -> Complex[Array, "slice voxel"]:
    """By least squares, in units of their error. The curves have an energy of one."""
    waves = voxels.known[:, None] * jnp.stack([jnp.cos(phase), -jnp.sin(phase)], axis=1)
    waves = without(voxels.drift, waves)
    gram = contract("saf,sbf->abs", waves, waves) + ridge(2, phase.shape[1])
    along = contract("svf,saf->avs", voxels.curves, waves)
    amplitudes = solve_positive_definite(gram, along)
    explained = jnp.maximum(jnp.sum(amplitudes * along, axis=0), 0)
    size = jnp.sqrt(phase.shape[1] * explained / (1 - explained))
    size /= jnp.linalg.norm(amplitudes, axis=0) + 1e-20
    return jax.lax.complex(size * amplitudes[0], size * amplitudes[1]).T
