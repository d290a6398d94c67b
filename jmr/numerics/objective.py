"""½‖forward(x) − data‖² + penalty(x), and what a solver asks of it."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Scalar

from jmr.errors import InputError
from jmr.numerics.operators.adjoints import Operator, linearised, value_and_adjoint
from jmr.numerics.operators.trees import add_scaled, difference, inner, real_dtype
from jmr.numerics.penalties.terms import Penalty


class Evaluation(NamedTuple):
    """The smooth part of an objective at a point."""

    objective: Scalar
    gradient: PyTree
    misfit: Scalar
    """The residual's norm."""


class NormalEquations(eqx.Module):
    """A*A and A*y of a linear model A with data y, where A*A has a quicker form than A itself."""

    operator: Operator
    target: PyTree


class Objective(eqx.Module):
    forward: Operator
    data: PyTree
    penalty: Penalty = eqx.field(default_factory=Penalty)
    normal_equations: NormalEquations | None = None

    def residual(self, point: PyTree) -> PyTree:
        predicted = self.forward(point)
        _check_match(predicted, self.data)
        return jax.tree.map(jnp.subtract, predicted, self.data)

    def value(self, point: PyTree) -> Scalar:
        """Of the smooth part."""
        residual = self.residual(point)
        return inner(residual, residual) / 2 + self.penalty.smooth_part(point)

    def evaluate(self, point: PyTree) -> Evaluation:
        if (normal := self.normal_equations) is None:
            residual, adjoint = value_and_adjoint(self.residual, point)
            return self._evaluation(point, inner(residual, residual), adjoint(residual))
        gradient = difference(normal.operator(point), normal.target)
        squares = inner(self.data, self.data) + inner(point, difference(gradient, normal.target))
        return self._evaluation(point, squares, gradient)

    def evaluate_with_curvature(self, point: PyTree) -> tuple[Evaluation, Callable[..., Scalar]]:
        """Also the second derivative along a direction, with the forward model taken as linear."""
        residual, derivative, adjoint = linearised(self.residual, point)

        def curvature(direction: PyTree) -> Scalar:
            image = derivative(direction)
            _, turn = jax.jvp(lambda x: self._smooth_penalty(x)[1], (point,), (direction,))
            return (inner(image, image) + inner(turn, direction)).astype(real_dtype(point))

        return self._evaluation(point, inner(residual, residual), adjoint(residual)), curvature

    def hessian(self, point: PyTree) -> Operator:
        """Of the smooth part, with the forward model taken as linear."""
        _, derivative, adjoint = linearised(self.residual, point)
        _, turn = jax.linearize(lambda x: self._smooth_penalty(x)[1], point)
        return lambda direction: add_scaled(adjoint(derivative(direction)), 1, turn(direction))

    def scale(self, objective: Scalar) -> Scalar:
        """What a change in the objective is measured against, and what sets its rounding."""
        return (inner(self.data, self.data) / 2 + jnp.abs(objective)).astype(objective.dtype)

    def _smooth_penalty(self, point: PyTree) -> tuple[Array, PyTree]:
        value, adjoint = value_and_adjoint(self.penalty.smooth_part, point)
        return value, adjoint(jnp.ones_like(value))

    def _evaluation(self, point: PyTree, squares: Scalar, gradient: PyTree) -> Evaluation:
        objective = squares / 2
        if self.penalty.smooth_part.terms:
            penalty, slope = self._smooth_penalty(point)
            objective, gradient = objective + penalty, add_scaled(gradient, 1, slope)
        # From normal equations, rounding can leave a tiny sum of squares below zero.
        dtype, misfit = real_dtype(point), jnp.sqrt(jnp.abs(squares))
        return Evaluation(objective.astype(dtype), gradient, misfit.astype(dtype))


def _check_match(predicted: PyTree, data: PyTree) -> None:
    """Broadcasting would otherwise fit another problem in silence."""
    predicted_shapes, data_shapes = jax.tree.map(np.shape, (predicted, data))
    if jax.tree.structure(predicted) != jax.tree.structure(data) or predicted_shapes != data_shapes:
        raise InputError(
            f"The forward model gives the shape {predicted_shapes}, but the data have the shape "
            f"{data_shapes}."
        )
    for own, measured in zip(jax.tree.leaves(predicted), jax.tree.leaves(data), strict=True):
        if jnp.iscomplexobj(measured) and not jnp.iscomplexobj(own):
            raise InputError(
                "The data are complex, but the forward model is real. Give the model a phase, or "
                "fit the data's real part or magnitude."
            )
