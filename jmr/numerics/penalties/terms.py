"""A penalty is a sum of terms, weight·function(operator(x))."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree, Scalar

from jmr.errors import InputError
from jmr.numerics.compute.tracing import is_traced
from jmr.numerics.operators.adjoints import Operator
from jmr.numerics.operators.trees import inner


class Term(eqx.Module):
    """The function has either a gradient, or a method `proximal`."""

    function: Any
    weight: Any = 1.0
    operator: Operator | None = None

    @property
    def is_smooth(self) -> bool:
        return not hasattr(self.function, "proximal")

    def argument(self, point: PyTree) -> PyTree:
        return point if self.operator is None else self.operator(point)

    def proximal(self, argument: PyTree, length: Any) -> PyTree:
        return self.function.proximal(argument, length * self.weight)

    def __call__(self, point: PyTree) -> Scalar:
        value = jnp.asarray(self.function(self.argument(point)))
        if value.shape or jnp.iscomplexobj(value):
            raise InputError(
                f"A penalty must give one real number, but this one gives {value.dtype} values "
                f"of shape {value.shape}. Sum them, or use `squared_norm().of(function)`."
            )
        return self.weight * value


class Penalty(eqx.Module):
    """A sum of terms. Penalties add to each other and to plain functions, and scale by weights."""

    terms: tuple[Term, ...] = ()

    __array_ufunc__ = None  # so that a NumPy weight leaves the product to `__rmul__`

    def __call__(self, point: PyTree) -> Scalar:
        return jnp.asarray(sum((term(point) for term in self.terms), start=0.0))

    def __add__(self, other: Any) -> "Penalty":
        return Penalty(self.terms + as_penalty(other).terms)

    def __radd__(self, other: Any) -> "Penalty":
        return self if isinstance(other, int) and other == 0 else as_penalty(other) + self

    def __mul__(self, weight: Any) -> "Penalty":
        if np.shape(weight):
            raise InputError(
                f"A penalty's weight must be one number, but has the shape {np.shape(weight)}. "
                "Weigh single entries with `penalty.of(lambda x: weights * x)`."
            )
        check_weights(weight)
        return Penalty(tuple(Term(t.function, weight * t.weight, t.operator) for t in self.terms))

    __rmul__ = __mul__

    def of(self, operator: Operator) -> "Penalty":
        """This penalty on `operator(x)`, which may be a part of x, or its differences."""

        def after_operator(term: Term) -> Term:
            both = operator if term.operator is None else Partial(_chain, term.operator, operator)
            return Term(term.function, term.weight, both)

        return Penalty(tuple(map(after_operator, self.terms)))

    @property
    def smooth_part(self) -> "Penalty":
        return Penalty(tuple(term for term in self.terms if term.is_smooth))

    @property
    def proximal_terms(self) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if not term.is_smooth)


def as_penalty(function: Any) -> Penalty:
    """A function from the unknowns to a number, as a penalty that can be added and scaled.

    Solvers follow its gradient, unless it has a method `proximal(y, length)`. That must give the
    x that minimises ½‖x − y‖² + length·function(x), for a convex function.
    """
    if isinstance(function, Penalty):
        return function
    if function is None:
        return Penalty()
    if not callable(function):
        raise InputError(f"A penalty must be a function of the unknowns, and not {function!r}.")
    return Penalty((Term(function),))


def squared_norm() -> Penalty:
    """½‖x‖², which is Tikhonov's penalty."""
    return as_penalty(Partial(_half_square))


def check_weights(weights: PyTree) -> None:
    known = (np.asarray(leaf) for leaf in jax.tree.leaves(weights) if not is_traced(leaf))
    if not all((np.isfinite(leaf) & (leaf >= 0)).all() for leaf in known):
        raise InputError("A penalty's weight must be finite, and must not be negative.")


def _half_square(point: PyTree) -> Scalar:
    return inner(point, point) / 2


def _chain(outer: Operator, first: Operator, point: PyTree) -> PyTree:
    return outer(first(point))
