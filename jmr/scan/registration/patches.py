"""The pose of one frame, from small patches within the slices of a reference.

Each patch of the frame is the reference's, times a gain, plus an offset, plus noise of its own
size. With these three solved for, the pose minimises Σ log(1 − ρ² + ε), where ρ is a patch's
correlation. So a tracer or a dropped slice may change any region's brightness, and a patch whose
pattern has changed counts for little.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmr.numerics.compute.precision import product
from jmr.numerics.compute.small_systems import solve_positive_definite
from jmr.numerics.operators.separable import along_axes
from jmr.numerics.operators.splines import spline_at
from jmr.scan.registration.poses import moved

_LEAST_MISFIT = 0.01
"""ε. It keeps a few patches that match exactly, such as a head rest's, from outvoting the rest."""
_FADE_VOXELS = 0.25
"""A patch loses its say as it leaves the volume by this much."""
_MOST_STEPS = 40
_SETTLED_VOXELS = 0.003


class Patches(eqx.Module):
    """Where and how finely a frame is looked at."""

    filters: tuple[Float[Array, "_ _"], ...]
    """For each axis, from a frame to the spline's coefficients of its blurred and thinned copy."""
    points_mm: Float[Array, "3 patch point"]
    """From the middle of the volume."""
    is_used: Float[Array, " patch"]
    step_mm: Float[Array, "3"]
    middle: Float[Array, "3"]
    """In voxels of that copy."""

    def places(self, pose: Float[Array, "6"]) -> Float[Array, "3 patch point"]:
        points_mm = moved(self.points_mm.reshape(3, -1), pose)
        places = points_mm / self.step_mm[:, None] + self.middle[:, None]
        return places.reshape(self.points_mm.shape)


class Reference(eqx.Module):
    """The patches of one volume, without their means."""

    values: Float[Array, "patch point"]
    slopes: Float[Array, "6 patch point"]
    """By the pose."""


@jax.jit
def read_patches(patches: Patches, volume: Float[Array | np.ndarray, "x y z"]) -> Reference:
    coefficients, still = along_axes(jnp.asarray(volume), patches.filters), jnp.zeros(6, "f4")

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(
            lambda pose: _centred(spline_at(coefficients, patches.places(pose))),
            (still,),
            (direction,),
        )

    return Reference(*jax.vmap(along, out_axes=(None, 0))(jnp.eye(6, dtype="f4")))


@jax.jit
def fit_pose(
    patches: Patches,
    reference: Reference,
    directions: Float[Array, "6 6"],
    frame: Float[Array | np.ndarray, "x y z"],
    start: Float[Array | np.ndarray, "6"],
) -> tuple[Float[Array, "6"], Float[Array, " patch"]]:
    """The pose, and each patch's correlation, by reweighted Gauss-Newton steps.

    The `reference` is of unit length in each patch, and its slopes are along the `directions`.
    These are columns that move the head by about a voxel, or zeros.
    """
    coefficients = along_axes(jnp.asarray(frame), patches.filters)
    curvatures = jnp.einsum("ipn,jpn->ijp", reference.slopes, reference.slopes, precision="highest")
    middle = patches.middle[:, None, None]

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        pose, _, _, steps = state
        places = patches.places(pose)
        values = _centred(spline_at(coefficients, places))
        values *= jax.lax.rsqrt((values**2).sum(axis=1, keepdims=True) + 1e-20)
        correlation = (values * reference.values).sum(axis=1)
        overhang = (jnp.abs(places - middle) - middle).max(axis=(0, 2))
        in_view = patches.is_used * jnp.clip(1 - overhang / _FADE_VOXELS, 0, 1)
        weights = in_view * jnp.maximum(correlation, 0) / (1 + _LEAST_MISFIT - correlation**2)
        pull = product(reference.slopes.reshape(6, -1), (weights[:, None] * values).ravel())
        curvature = product(curvatures, weights)
        curvature += (1e-5 * jnp.trace(curvature) + 1e-20) * jnp.eye(6, dtype=curvature.dtype)
        step = -solve_positive_definite(curvature[..., None], pull[:, None])[:, 0]
        length = jnp.linalg.norm(step)
        pose += product(directions, step / jnp.maximum(length, 1))
        return pose, in_view * correlation, length, steps + 1

    def goes_on(state: tuple[Array, ...]) -> Array:
        return (state[2] > _SETTLED_VOXELS) & (state[3] < _MOST_STEPS)

    first = (jnp.asarray(start), 0 * patches.is_used, jnp.float32(1), jnp.int32(0))
    pose, correlations, *_ = jax.lax.while_loop(goes_on, improve, first)
    return pose, correlations


def _centred(values: Float[Array, "patch point"]) -> Float[Array, "patch point"]:
    return values - values.mean(axis=1, keepdims=True)
