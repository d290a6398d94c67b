"""A few time courses for each slice, which hold what its most telling voxels have in common."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmr.numerics.compute.precision import product
from jmr.numerics.compute.small_systems import solve_positive_definite

_VOXELS = 192  # of a slice, since few pulsate
_MOST_COURSES, _FRAMES_PER_COURSE = 10, 12  # many courses of few frames would fit any rhythm
_WIDESPREAD = 1.3  # above one, so a course that all voxels show almost as well has no say
_SAY = (0.18, 0.9)
"""The share of a course that a rhythm can explain. A widespread one may still hold the pulse, and
none follows the model so closely that it could decide alone."""
_RIDGE_PER_FRAME = 0.01
"""Bounds the amplitude of a rhythm in step with the frames, whose sine and cosine look alike."""

contract = functools.partial(jnp.einsum, precision="highest")


class Courses(NamedTuple):
    """A slice's curves are orthogonal. Each one's energy is its say, or zero if voxels are few."""

    curves: Float[Array, "slice course frame"]
    drift: Float[Array, "frame term"]
    """What was taken out of the curves; orthonormal."""
    known: Float[Array, "slice frame"]
    """Zero for what is left out, and else one."""


def without(basis: Float[Array, "frame term"], curves: Array) -> Array:
    return curves - product(product(curves, basis), basis.T)


def ridge(waves: int, frames: int) -> Float[np.ndarray, "wave wave 1"]:
    return _RIDGE_PER_FRAME * frames * np.eye(waves, dtype=np.float32)[..., None]


@jax.jit
def principal_curves(
    curves: Float[Array, "slice voxel frame"],
    weights: Float[Array, "slice voxel"],
    drift: Float[Array, "frame term"],
    focal: bool | Array,
) -> Float[Array, "slice course frame"]:
    """Of each slice's voxels of the highest weight, among curves of unit energy.

    If `focal`, what all voxels show, as they show breathing, has less say.
    """
    count = min(_MOST_COURSES, len(drift) // _FRAMES_PER_COURSE)

    def of_slice(own: tuple[Array, Array]) -> Array:
        voxels, weight = own
        weight, best = jax.lax.top_k(weight, _VOXELS)
        weight /= jnp.linalg.norm(weight) + 1e-20
        powers, courses = _leading(without(drift, voxels[best]) * weight[:, None], count)
        shown = product(voxels, courses.T)
        shared = product(shown.T, shown) / (jnp.sum(voxels**2) + 1e-20)
        excess, turn = jnp.linalg.eigh(jnp.diag(powers) - focal * _WIDESPREAD * shared)
        say = jnp.clip(_SAY[1] * excess / (product(powers, turn**2) + 1e-20), *_SAY)
        return jnp.sqrt(say)[:, None] * product(turn.T, courses)

    return jax.lax.map(of_slice, (curves, weights))


def _leading(
    curves: Float[Array, "voxel frame"], count: int
) -> tuple[Float[Array, " course"], Float[Array, "course frame"]]:
    """Principal components and their powers, by subspace iteration from the first curves."""
    span = curves[: 2 * count].T
    for _ in range(3):
        span = jnp.linalg.qr(product(curves.T, product(curves, span)))[0]
    within = product(curves, span)
    powers, turn = jnp.linalg.eigh(product(within.T, within))
    powers, courses = powers[-count:], product(span, turn[:, -count:]).T
    return powers, jnp.where((powers > 1e-5 * powers[-1] + 1e-20)[:, None], courses, 0)


@jax.jit
def peeled(courses: Courses, phase: Float[Array, "slice frame"]) -> Courses:
    """Without the mixtures of courses that show a rhythm.

    Its overtones and its changes of depth go with them, so none of these passes for a heart.
    """
    waves = without(courses.drift, jnp.stack([jnp.cos(phase), jnp.sin(phase)], axis=1))
    along = contract("scf,saf->acs", courses.curves, waves)
    # A mixture that shows the rhythm no better than chance would is kept.
    chance = jnp.sum(along**2, axis=(0, 1)).max() / (phase.shape[1] / 3) + 1e-9
    gram = contract("acs,bcs->abs", along, along) + chance * np.eye(2, dtype=np.float32)[..., None]
    shown = contract("acs,scf->saf", solve_positive_definite(gram, along), courses.curves)
    return courses._replace(curves=courses.curves - contract("acs,saf->scf", along, shown))
