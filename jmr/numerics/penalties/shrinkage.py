"""The proximal step of a whole penalty: of all its terms that have no gradient, together.

One term that acts on x itself is applied exactly. Each other one, g(Kx), gets a dual variable u,
which pulls on x with the force K*u. These are found by accelerated ascent, and are carried over
from one step of a solver to the next.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar

from jmr.numerics.operators.adjoints import largest_eigenvalue, linearised
from jmr.numerics.operators.trees import (
    add_scaled,
    difference,
    norm,
    real_dtype,
    scaled,
    zeros_like,
)
from jmr.numerics.penalties.entrywise import Bounds
from jmr.numerics.penalties.terms import Penalty, Term

_MOST_DUAL_STEPS = 20


class Duals(NamedTuple):
    """For each indirect term: u, and the safe length of its ascent when x takes a unit step."""

    values: tuple[PyTree, ...]
    lengths: tuple[Scalar, ...]


class _Ascent(NamedTuple):
    duals: tuple[PyTree, ...]
    ahead: tuple[PyTree, ...]
    point: PyTree
    change: Array
    age: Array


class Shrinkage(eqx.Module):
    direct: Term | None
    indirect: tuple[Term, ...]

    @staticmethod
    def of(penalty: Penalty) -> "Shrinkage":
        # Bounds go first, so that they hold exactly.
        terms = sorted(penalty.proximal_terms, key=_is_indirect_or_unbounded)
        if terms and terms[0].operator is None:
            return Shrinkage(terms[0], tuple(terms[1:]))
        return Shrinkage(None, tuple(terms))

    def arguments(self, point: PyTree) -> tuple[PyTree, ...]:
        """Kx for each indirect term."""
        return tuple(term.argument(point) for term in self.indirect)

    def first_duals(self, point: PyTree) -> Duals:
        def safe_length(term: Term) -> Scalar:
            _, derivative, adjoint = linearised(term.argument, point)
            gain = largest_eigenvalue(lambda x: adjoint(derivative(x)), point)
            return 1 / (len(self.indirect) * jnp.where(gain > 0, gain, 1))

        return Duals(zeros_like(self.arguments(point)), tuple(map(safe_length, self.indirect)))

    def direct_step(self, point: PyTree, length: Any) -> PyTree:
        return point if self.direct is None else self.direct.proximal(point, length)

    def dual_step(self, values: tuple, lengths: tuple) -> tuple[PyTree, ...]:
        """The proximal step of each indirect term's convex conjugate, by Moreau's identity."""

        def of_term(term: Term, dual: PyTree, length: Scalar) -> PyTree:
            return add_scaled(dual, -length, term.proximal(scaled(1 / length, dual), 1 / length))

        return tuple(map(of_term, self.indirect, values, lengths))

    def __call__(
        self, point: PyTree, length: Any, duals: Duals, near: PyTree, tolerance: Any
    ) -> tuple[PyTree, Duals]:
        """Minimise ½‖x − point‖² + length·terms(x). Each K is linearised at the point `near`."""
        if not self.indirect:
            return self.direct_step(point, length), duals
        at_near, derivative, adjoint = linearised(self.arguments, near)
        lengths = tuple(own / length for own in duals.lengths)

        def pulled(values: tuple) -> PyTree:
            return self.direct_step(add_scaled(point, -length, adjoint(values)), length)

        def ascend(old: _Ascent) -> _Ascent:
            moved = pulled(old.ahead)
            slopes = add_scaled(at_near, 1, derivative(difference(moved, near)))
            values = self.dual_step(tuple(map(add_scaled, old.ahead, lengths, slopes)), lengths)
            ahead = add_scaled(values, old.age / (old.age + 3), difference(values, old.duals))
            return _Ascent(values, ahead, moved, norm(difference(moved, old.point)), old.age + 1)

        def goes_on(ascent: _Ascent) -> Array:
            is_moving = (ascent.age < 2) | (ascent.change > tolerance * norm(ascent.point))
            return is_moving & (ascent.age < _MOST_DUAL_STEPS)

        zero = jnp.zeros((), real_dtype(point))
        first = _Ascent(duals.values, duals.values, point, zero, zero)
        values = jax.lax.while_loop(goes_on, ascend, first).duals
        return pulled(values), Duals(values, duals.lengths)


def _is_indirect_or_unbounded(term: Term) -> tuple[bool, bool]:
    return term.operator is not None, not isinstance(term.function, Bounds)
