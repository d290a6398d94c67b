"""A few time courses for each slice, which hold what its most telling voxels have in common."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float
from scipy import ndimage

from jmr.numerics.compute.batching import map_threads, pad_to
from jmr.numerics.compute.precision import product, single

_VOXELS = 192  # of a slice: few pulsate, and a fixed number needs one compilation
_MOST_COURSES, _FRAMES_PER_COURSE = 10, 12  # many courses of few frames would fit any rhythm
_NEIGHBOURHOOD = 5  # voxels across: wide enough that a vessel does not set their median
_SCORE_NEIGHBOURHOOD = 7  # wider still, since their mean does include the vessel
_ITSELF_AND_SURROUNDINGS = np.array([(0, 0), (3, 2), (-2, 3), (-3, -2), (2, -3)])
"""Offsets in a slice: four ways round, and far enough to leave a vessel."""
_SURROUNDINGS_WEIGHT = 1.3  # above one, so a course that they show almost as well has no say
_WIDESPREAD = 0.7  # below one, so a wide region that does pulsate keeps some of its score
_LEAST_SAY = 0.05  # a widespread course is turned down but not off, as it may hold the pulse


class Courses(NamedTuple):
    """A slice's courses are orthonormal, and zero if it has too few voxels."""

    curves: Float[Array, "slice course frame"]
    say: Float[Array, "slice course"]
    """Near one if a course is the chosen voxels' own, and near zero if it is widespread."""
    drift: Float[Array, "frame term"]
    """What was taken out of the curves; orthonormal."""


def restlessness(
    slices: Float[np.ndarray, "slice row column frame"],
    mask: Bool[np.ndarray, "slice row column"],
    drift: Float[np.ndarray, "frame term"],
) -> Float[np.ndarray, "slice row column"]:
    """The share of each voxel's variance that its neighbours lack, and a trace for any other.

    A pulse stands out in this way, while breathing and the brain's activity are widespread.
    Voxels that change in rare jumps, as the eyes do, count less.
    """

    def of_slice(index: int) -> np.ndarray:
        curves = slices[index].reshape(-1, len(drift))
        found = moments_about(single(curves), single(drift))
        deviation, kurtosis = (np.asarray(m, np.float64).reshape(mask.shape[1:]) for m in found)
        around = ndimage.median_filter(deviation, _NEIGHBOURHOOD)
        ratio = np.divide(around, deviation, out=np.ones_like(around), where=deviation > 0)
        return np.maximum(1 - ratio**2, 1e-3) * (deviation > 0) / np.maximum(kurtosis / 3, 1) ** 2

    return mask * np.array(list(map_threads(of_slice, range(len(slices)))))


@jax.jit
def moments_about(
    curves: Float[Array, "voxel frame"], drift: Float[Array, "frame term"]
) -> tuple[Float[Array, " voxel"], Float[Array, " voxel"]]:
    """The deviation and the kurtosis, once the orthonormal `drift` is taken out."""
    change = curves - curves[:, :1]
    unit = jnp.abs(change).max() + 1e-30
    change /= unit
    squares = jnp.square(change - product(product(change, drift), drift.T))
    variance = squares.mean(axis=1, keepdims=True)
    return unit * jnp.sqrt(variance[:, 0]), jnp.square(squares / (variance + 1e-30)).mean(axis=1)


def prominence(
    score: Complex[np.ndarray, "slice row column"],
) -> Float[np.ndarray, "slice row column"]:
    """The size of each voxel's score, less most of its neighbours'.

    Slow activity can resemble an aliased heartbeat, but it is widespread.
    """
    size = np.abs(score)
    around = ndimage.uniform_filter(size, _SCORE_NEIGHBOURHOOD, axes=(1, 2))
    return np.maximum(size - _WIDESPREAD * around, 0)


def principal_courses(
    slices: Float[np.ndarray, "slice row column frame"],
    weights: Float[np.ndarray, "slice row column"],
    drift: Float[np.ndarray, "frame term"],
) -> Courses:
    """From each slice's voxels of the highest weight."""
    count = min(_MOST_COURSES, len(drift) // _FRAMES_PER_COURSE)
    plane = np.array(weights.shape[1:])

    def of_slice(index: int) -> tuple[Array, Array]:
        best = np.argsort(-weights[index], axis=None, kind="stable")[:_VOXELS]
        places = np.column_stack(np.unravel_index(best, weights.shape[1:]))
        rows, columns = ((places + _ITSELF_AND_SURROUNDINGS[:, None]) % plane).transpose(2, 0, 1)
        curves = slices[index][rows, columns]
        curves = curves - curves[..., :1]
        curves /= np.abs(curves).max(axis=2, keepdims=True) + 1e-30
        own_weights = single(pad_to(weights[index].ravel()[best], _VOXELS))
        return leading_courses(
            single(pad_to(curves, _VOXELS, 1)), own_weights, single(drift), count
        )

    curves, say = zip(*map_threads(of_slice, range(len(slices))), strict=True)
    return Courses(single(np.stack(curves)), single(np.stack(say)), single(drift))


@functools.partial(jax.jit, static_argnames="count")
def leading_courses(
    curves: Float[Array, "place voxel frame"],
    weights: Float[Array, " voxel"],
    drift: Float[Array, "frame term"],
    count: int,
) -> tuple[Float[Array, "course frame"], Float[Array, " course"]]:
    """The voxels' principal courses, turned to set apart what their surroundings show too."""
    curves -= product(product(curves, drift), drift.T)
    curves *= (weights[None] / (jnp.linalg.norm(curves, axis=2) + 1e-6))[..., None]
    own, around = curves[0], curves[1:].reshape(-1, len(drift))
    powers, mixtures = jnp.linalg.eigh(product(own, own.T))
    powers, mixtures = powers[-count:], mixtures[:, -count:]
    scale = jnp.where(powers > 1e-5 * powers[-1] + 1e-20, jax.lax.rsqrt(powers), 0)
    courses = product(mixtures.T, own) * scale[:, None]

    shown = product(around, courses.T)
    shared = _SURROUNDINGS_WEIGHT * product(shown.T, shown) / (len(curves) - 1)
    excess, turn = jnp.linalg.eigh(jnp.diag(powers) - shared)
    say = excess / (product(powers, turn**2) + 1e-20)
    return product(turn.T, courses), jnp.maximum(say, _LEAST_SAY)
