"""Derivatives of a minimum, by the implicit function theorem.

With z the unknowns and the penalty's dual variables, a minimum is a fixed point of one step,
z = shrink(z − sign·slope(z)). Let D and G be the derivatives of `shrink` and `slope` by z, and c
and b their changes when the data, the weights or the model change. Then z changes by c + Dw, with

    (sign·D(1 − D) + DGD) w = D(sign·c − Gc − b).

This system is symmetric. With no proximal term, D is one and it is the Hessian's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jmr.errors import InputError
from jmr.numerics.compute.tracing import with_closure_as_leaves
from jmr.numerics.derivatives.minres import minres
from jmr.numerics.objective import Objective
from jmr.numerics.operators.adjoints import value_and_adjoint
from jmr.numerics.operators.trees import add_scaled, as_vector, scaled
from jmr.numerics.penalties.shrinkage import Duals, Shrinkage

_FEW_UNKNOWNS = 16


class Minimum(NamedTuple):
    """A solver's last point, with its step's length and its duals if it takes proximal steps."""

    point: PyTree
    length: Any = 1.0
    duals: Duals = Duals((), ())


def with_derivatives(objective: Objective, minimum: Minimum) -> PyTree:
    """The minimum's point, which now has derivatives by everything that the objective holds."""
    shrinkage, length = Shrinkage.of(objective.penalty), minimum.length
    dual_lengths = tuple(own / length for own in minimum.duals.lengths)

    def times_root_lengths(parts: tuple, power: float) -> tuple:
        """In units of the roots of their steps' lengths, all parts of z take steps of one."""
        duals = (scaled(n ** (power / 2), u) for n, u in zip(dual_lengths, parts[1], strict=True))
        return scaled(length ** (power / 2), parts[0]), tuple(duals)

    fixed_point, as_parts = as_vector(times_root_lengths((minimum.point, minimum.duals.values), -1))

    def slope(vector: Array) -> Array:
        point, duals = times_root_lengths(as_parts(vector), 1)
        arguments, adjoint = value_and_adjoint(shrinkage.arguments, point)
        gradient = add_scaled(objective.evaluate(point).gradient, 1, adjoint(duals))
        return as_vector(times_root_lengths((gradient, arguments), 1))[0]

    def shrink(vector: Array) -> Array:
        point, duals = times_root_lengths(as_parts(vector), 1)
        shrunk = shrinkage.direct_step(point, length), shrinkage.dual_step(duals, dual_lengths)
        return as_vector(times_root_lengths(shrunk, -1))[0]

    # The unknowns descend, and the duals ascend.
    unknowns = len(as_vector(minimum.point)[0])
    sign = jnp.where(jnp.arange(len(fixed_point)) < unknowns, 1, -1).astype(fixed_point.dtype)
    maps = [with_closure_as_leaves(own, fixed_point) for own in (slope, shrink)]
    followed = _follow(maps, fixed_point, sign)
    change, _ = times_root_lengths(as_parts(followed - fixed_point), 1)
    return add_scaled(minimum.point, 1, change)


@eqx.filter_custom_jvp
def _follow(maps: list, fixed_point: Array, sign: Array) -> Array:
    return fixed_point


@_follow.def_jvp
def _follow_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (slope, shrink), _, sign = primals
    slope_tangent, shrink_tangent = tangents[0]
    fixed_point = _follow(*primals)  # so that second derivatives follow it too
    slope_there, hessian = jax.linearize(slope, fixed_point)
    unshrunk = fixed_point - sign * slope_there
    _, keep = jax.linearize(shrink, unshrunk)

    def system(vector: Array) -> Array:
        kept = keep(vector)
        return keep(sign * (vector - kept) + hessian(kept))

    slope_change = _change(slope, slope_tangent, fixed_point)
    shrink_change = _change(shrink, shrink_tangent, unshrunk)
    target = keep(sign * shrink_change - hessian(shrink_change) - slope_change)
    solved = jax.lax.custom_linear_solve(system, target, _solve, symmetric=True)
    return fixed_point, shrink_change + keep(solved)


def _change(function: PyTree, tangent: PyTree, argument: Array) -> Array:
    """Of `function(argument)`, as what the function closes over changes."""
    if not jax.tree.leaves(tangent):
        return jnp.zeros_like(argument)
    _, change = eqx.filter_jvp(lambda own: own(argument), (function,), (tangent,))
    return jnp.zeros_like(argument) if change is None else change


def _solve(system: Callable[[Array], Array], target: Array) -> Array:
    if len(target) > _FEW_UNKNOWNS:
        # The minimum itself is known to about half of its digits.
        return minres(system, target, float(jnp.finfo(target.dtype).eps) ** 0.5)
    # A voxel's parameters may differ in size by more than float32 can bridge, so scale them first.
    matrix = jax.vmap(system)(jnp.eye(len(target), dtype=target.dtype))
    diagonal = jnp.abs(jnp.diagonal(matrix))
    units = jax.lax.rsqrt(jnp.where(diagonal > 1e-12 * diagonal.max(), diagonal, 1))
    return units * minres(lambda x: units * (matrix * (units * x)[None]).sum(1), units * target)


def refusing_derivatives(objective: Objective, point: PyTree, reason: str) -> PyTree:
    """The point, which raises an error if it is differentiated by what the objective holds."""

    @jax.custom_jvp
    def guarded(point: PyTree, dependence: Array) -> PyTree:
        return point

    @guarded.defjvp
    def refuse(primals: tuple, tangents: tuple) -> tuple:
        raise InputError(reason)

    return guarded(point, objective.evaluate(point).objective + objective.penalty(point))
