"""Each voxel's T1, T2 and B1 between the atoms of the dictionary."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, ScalarLike

from jmr.numerics.compute.batching import map_blocks
from jmr.numerics.compute.precision import product
from jmr.numerics.compute.small_systems import solve_positive_definite
from jmr.numerics.operators.trees import choose
from jmr.numerics.solvers.least_squares import unit_norm
from jmr.relax.mrf.continuum import Continuum

_STEPS = 8  # from the best atom, three usually reach the minimum
_FIRST_DAMPING = 1e-6  # of the signal's energy, for a unit change in a logarithm or in B1
_LEAST_GAIN = 1e-8  # of the signal's energy; a smaller one is the spline's own error


class Tissue(NamedTuple):
    """The single tissue that is most like each voxel."""

    t1_ms: Float[np.ndarray, " voxel"]
    t2_ms: Float[np.ndarray, " voxel"]
    b1: Float[np.ndarray, " voxel"]
    atom: Float[np.ndarray, "voxel feature"]

    def factor(
        self, features: Inexact[np.ndarray, "voxel feature"]
    ) -> Inexact[np.ndarray, " voxel"]:
        """The magnetisation, with its phase."""
        return (self.atom * features).sum(axis=1) / (np.square(self.atom).sum(axis=1) + 1e-30)


def refined(
    features: Inexact[np.ndarray, "voxel feature"],
    start: Tissue,
    continuum: Continuum,
    b1: Float[np.ndarray, " voxel"] | None,
) -> Tissue:
    """Minimise ‖m·atom(T1, T2, B1) − features‖ over all four, or with the given B1.

    It is `numerics.invert` for each voxel, by Levenberg and Marquardt's steps: with three unknowns
    and m in closed form, a fixed few of those suffice.
    """
    units, _ = unit_norm(features)
    own_b1 = start.b1 if b1 is None else b1.clip(*np.asarray(continuum.b1)[[0, -1]])
    points = np.stack([np.log(start.t1_ms), np.log(start.t2_ms), own_b1], axis=1)
    kernel = functools.partial(_descend, continuum, float(b1 is None))
    moved, atoms = map_blocks(kernel, units.astype(np.complex64), points.astype(np.float32))
    change = moved - points.astype(np.float32)
    has_moved = change.any(axis=1) | (own_b1 != start.b1)
    return Tissue(
        start.t1_ms * np.exp(change[:, 0]),
        start.t2_ms * np.exp(change[:, 1]),
        own_b1 + change[:, 2],
        np.where(has_moved[:, None], atoms, start.atom),
    )


def atoms_at(continuum: Continuum, tissue: Tissue) -> Float[np.ndarray, "voxel feature"]:
    points = np.stack([np.log(tissue.t1_ms), np.log(tissue.t2_ms), tissue.b1], axis=1)
    return map_blocks(functools.partial(_atoms, continuum), points.astype(np.float32))


@jax.jit
def _atoms(continuum: Continuum, points: Float[Array, "voxel 3"]) -> Array:
    return jax.vmap(continuum)(points[:, :2], points[:, 2])


@jax.jit
def _descend(
    continuum: Continuum, b1_freedom: ScalarLike, signals: Array, starts: Float[Array, "voxel 3"]
) -> tuple[Array, Array]:
    """The signals have unit norm. `b1_freedom` is 1 or 0."""

    def unit_atom(point: Array) -> Array:
        atom = continuum(point[:2], point[2])
        return atom / jnp.linalg.norm(atom)

    def linearised(point: Array, signal: Array) -> tuple[Array, Array, Array]:
        """The misfit, its downhill slope and its curvature."""
        atom, slopes = unit_atom(point), jax.jacfwd(unit_atom)(point)
        overlap = product(atom, signal)
        residual = (signal * jnp.exp(-1j * jnp.angle(overlap))).real - jnp.abs(overlap) * atom
        slopes *= jnp.abs(overlap) * jnp.array([[1, 1, b1_freedom]])
        misfit = jnp.square(jnp.abs(signal - overlap * atom)).sum()
        return misfit, product(residual, slopes), product(slopes.T, slopes)

    def step(_: Array, state: tuple) -> tuple:
        (points, misfits, pulls, curvatures), trials, damping = state
        found = (trials, *jax.vmap(linearised)(trials, signals))
        is_better = found[1] < misfits - _LEAST_GAIN
        best = jax.vmap(choose)(is_better, found, (points, misfits, pulls, curvatures))
        damping = jnp.where(is_better, damping / 3, damping * 30)
        systems = best[3] + damping[:, None, None] * jnp.eye(3)[None]
        trials = best[0] + solve_positive_definite(systems.transpose(1, 2, 0), best[2].T).T
        b1 = jnp.clip(trials[:, 2:], continuum.b1[0], continuum.b1[-1])
        return best, jnp.hstack([jax.vmap(continuum.bounded)(trials[:, :2]), b1]), damping

    ones = jnp.ones(len(starts), starts.dtype)
    unknown = (starts, jnp.inf * ones, 0 * starts, jnp.zeros((len(starts), 3, 3), starts.dtype))
    (points, *_), _, _ = jax.lax.fori_loop(
        0, _STEPS, step, (unknown, starts, _FIRST_DAMPING * ones)
    )
    return points, _atoms(continuum, points)
