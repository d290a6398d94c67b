"""Units in which all unknowns have a like effect on the objective."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from jmr.numerics.objective import Objective
from jmr.numerics.operators.trees import inner, random_like, real_dtype

_FEW_UNKNOWNS = 16


def natural_units(objective: Objective, point: PyTree) -> PyTree:
    """One over the root of the curvature: for each of a few unknowns, or else for each leaf.

    A signal of 10⁴ and a diffusivity of 10⁻³ lie further apart than float32 can bridge.
    """
    groups, count = _groups(point)
    if count == 1:
        return jax.tree.map(lambda _: jnp.ones((), real_dtype(point)), point)
    probe = random_like(point, np.random.default_rng(0))

    def curvature(group: Array) -> Scalar:
        way = jax.tree.map(lambda leaf, own: leaf * (own == group), probe, groups)
        _, turn = jax.jvp(lambda x: objective.evaluate(x).gradient, (point,), (way,))
        return jnp.abs(inner(turn, way)) / inner(way, way)

    curvatures = jnp.nan_to_num(jax.lax.map(curvature, jnp.arange(count)), posinf=0)
    # An unknown that has no effect yet gets the most cautious unit.
    steepest = jnp.where(curvatures.max() > 0, curvatures.max(), 1)
    units = jax.lax.rsqrt(jnp.where(curvatures > 0, curvatures, steepest))
    return jax.tree.map(lambda own: units[own], groups)


def in_units(tree: PyTree, units: PyTree, power: int) -> PyTree:
    return jax.tree.map(lambda leaf, unit: (leaf * unit**power).astype(leaf.dtype), tree, units)


def _groups(point: PyTree) -> tuple[PyTree, int]:
    """Which unknowns share a unit, as a number for each entry or leaf; and how many units."""
    leaves, structure = jax.tree.flatten(point)
    ends = np.cumsum([leaf.size for leaf in leaves])
    if ends[-1] > _FEW_UNKNOWNS:
        return jax.tree.unflatten(structure, range(len(leaves))), len(leaves)
    numbers = np.split(np.arange(ends[-1]), ends[:-1])
    shaped = [own.reshape(leaf.shape) for own, leaf in zip(numbers, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped), int(ends[-1])
