"""Paige and Saunders's MINRES, for symmetric systems that may be indefinite or singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jmr.numerics.operators.trees import inner, norm

Vector = Float[Array, " entry"]

_STEPS_PER_ENTRY, _MOST_STEPS = 20, 5000  # in exact arithmetic, one step per entry would do
_FAILED_RESIDUAL = 0.01  # of the target


class _Lanczos(NamedTuple):
    """The last two Lanczos vectors and search directions, and the QR factorisation so far."""

    solution: Array
    vectors: tuple[Array, Array]
    directions: tuple[Array, Array]
    coupling: Array
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    residual: Array
    gain: Array
    has_more: Array
    steps: Array


def minres(operator: Callable[[Array], Array], target: Vector, tolerance: float = 0) -> Vector:
    """The x that minimises ‖operator(x) − target‖; NaN if the steps run out far from it.

    It stops at a residual of `tolerance` times the target, or else at that of rounding.
    """
    epsilon = jnp.finfo(target.dtype).eps
    allowed = max(tolerance, 4 * epsilon)
    most_steps = min(_STEPS_PER_ENTRY * len(target), _MOST_STEPS)

    def goes_on(old: _Lanczos) -> Array:
        return old.has_more & (jnp.abs(old.residual) > allowed) & (old.steps < most_steps)

    def step(old: _Lanczos) -> _Lanczos:
        earlier, vector = old.vectors
        image = operator(vector) - old.coupling * earlier
        diagonal = inner(vector, image)
        image -= diagonal * vector
        coupling = norm(image)

        # The two last rotations, applied to the new column of the tridiagonal matrix.
        far = old.sines[0] * old.coupling
        near = old.cosines[1] * old.cosines[0] * old.coupling + old.sines[1] * diagonal
        own = old.cosines[1] * diagonal - old.sines[1] * old.cosines[0] * old.coupling
        gain = jnp.maximum(old.gain, jnp.hypot(diagonal, coupling))
        # Once the operator takes the residual to zero, what is left lies in its null space.
        has_more = ~(jnp.hypot(own, old.cosines[1] * coupling) <= 4 * epsilon * gain)

        pivot = jnp.where(has_more, jnp.hypot(own, coupling), jnp.inf)
        cosine, sine = own / pivot, coupling / pivot
        direction = (vector - near * old.directions[1] - far * old.directions[0]) / pivot
        return _Lanczos(
            solution=old.solution + cosine * old.residual * direction,
            vectors=(vector, image / jnp.where(coupling > 0, coupling, 1)),
            directions=(old.directions[1], direction),
            coupling=coupling,
            cosines=(old.cosines[1], cosine),
            sines=(old.sines[1], sine),
            residual=-sine * old.residual,
            gain=gain,
            has_more=has_more,
            steps=old.steps + 1,
        )

    largest = jnp.abs(target).max()  # squares of small targets would vanish in float32
    size = jnp.where(largest == 0, 1, largest * norm(target / largest))
    nothing, zero, one = jnp.zeros_like(target), jnp.zeros_like(size), jnp.ones_like(size)
    first = _Lanczos(
        solution=nothing,
        vectors=(nothing, target / size),
        directions=(nothing, nothing),
        coupling=zero,
        cosines=(one, one),
        sines=(zero, zero),
        residual=one,
        gain=zero,
        has_more=jnp.array(True),
        steps=jnp.array(0),
    )
    last = jax.lax.while_loop(goes_on, step, first)
    return jnp.where(jnp.abs(last.residual) < _FAILED_RESIDUAL, size * last.solution, jnp.nan)
