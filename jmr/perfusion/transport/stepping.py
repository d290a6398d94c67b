"""One explicit Runge-Kutta step of dx/dt = Lx + f, where L is a stencil on a flattened grid.

For such an equation a step is a polynomial in L, evaluated by Horner's rule with the divisors
below. Each stage uses up some of a margin of zeros, so a step mostly pads its state only once.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jmr.numerics.compute import devices

RUNGE_KUTTA_4 = (4, 3, 2, 1)
DORMAND_PRINCE = (5, 5, 4, 3, 2, 1)
_WIDEST_MARGIN = 0.3  # of the voxels

Padded = Float[Array, " _"]
"""The voxels, between two equal margins of zeros."""


def flat_offset(shape: Sequence[int], axis: int, steps: int) -> int:
    """How far apart in the flattened array two voxels are that lie `steps` apart along an axis."""
    return steps * math.prod(shape[axis + 1 :])


def middle(padded: Padded, size: int, offset: int = 0) -> Padded:
    """So many entries from the middle, or from `offset` further on."""
    first = (len(padded) - size) // 2 + offset
    return jax.lax.slice(padded, (first,), (first + size,))


class Stencil(eqx.Module):
    """x ↦ Σₖ weightsₖ[i]·x[i + offsetsₖ], where each shift is a plain slice."""

    weights: tuple[Array, ...]
    offsets: tuple[int, ...] = eqx.field(static=True)


class Stepper(eqx.Module):
    """A stencil with padded weights, and a method's divisors."""

    weights: tuple[Padded, ...]
    offsets: tuple[int, ...] = eqx.field(static=True)
    divisors: tuple[int, ...] = eqx.field(static=True)
    voxels: int = eqx.field(static=True)

    @staticmethod
    def of(stencil: Stencil, divisors: tuple[int, ...]) -> "Stepper":
        bare = Stepper((), stencil.offsets, divisors, len(stencil.weights[0]))
        return dataclasses.replace(bare, weights=tuple(map(bare.padded, stencil.weights)))

    @property
    def reach(self) -> int:
        return max(map(abs, self.offsets))

    @property
    def margin(self) -> int:
        """For a whole step, or only for a stage in a grid so thin that margins would cost more."""
        whole = len(self.divisors) * self.reach
        return whole if whole <= _WIDEST_MARGIN * self.voxels else self.reach

    def padded(self, values: Padded) -> Padded:
        """With new margins, if it has none left."""
        if len(values) > self.voxels:
            return values
        # Fused into the slices, the padding would become a branch for every voxel.
        return jax.lax.optimization_barrier(jnp.pad(values, self.margin))

    def parts(self, length: Array) -> list[Array]:
        """How far each stage of a step goes."""
        return [length / divisor for divisor in self.divisors]

    @jax.jit  # so that it is traced once for all its uses
    def stages(self, state: Float[Array, " voxel"], force: Padded, length: Array) -> list[Padded]:
        """The state, the stages between, and the next state, which has no margins left."""
        stages = [state]
        for part in self.parts(length):
            stages[-1] = self.padded(stages[-1])
            stages.append(self._next_stage(stages[0], force, stages[-1], part))
        return stages

    def step(self, state: Float[Array, " voxel"], force: Padded, length: Array) -> Array:
        """The last of the `stages`."""
        return self.stages(state, force, length)[-1]

    def step_in_a_loop(self, state: Float[Array, " voxel"], force: Padded, length: Array) -> Array:
        """Like `step`. It is slower, but JAX's derivatives of it are far quicker to compile."""

        def next_stage(stage: Array, part: Array) -> tuple[Array, None]:
            return state + self._rate(self.padded(stage), force, self.voxels) * part, None

        return jax.lax.scan(next_stage, state, jnp.stack(self.parts(length)))[0]

    def cotangents(self, of_last: Float[Array, " voxel"], length: Array) -> list[Padded]:
        """The derivatives by each of the `stages`."""
        cotangents = [of_last]
        for part in reversed(self.parts(length)):
            cotangents.insert(0, self._earlier_cotangent(self.padded(cotangents[0]), part))
        return cotangents

    def _rate(self, stage: Padded, force: Padded, size: int) -> Padded:
        """Lx + f, in so many entries from the middle."""
        terms = (
            middle(weight, size) * middle(stage, size, offset)
            for weight, offset in zip(self.weights, self.offsets, strict=True)
        )
        return _total(terms) + middle(force, size)

    def _next_stage(self, state: Padded, force: Padded, stage: Padded, part: Array) -> Padded:
        size = len(stage) - 2 * self.reach

        def moved() -> Padded:
            return middle(state, size) + self._rate(stage, force, size) * part

        return _unfused(part, moved, lambda: middle(state, size))

    def _earlier_cotangent(self, cotangent: Padded, part: Array) -> Padded:
        """The transpose reads the same weights, which then stay in the cache."""
        size = len(cotangent) - 2 * self.reach

        def moved() -> Padded:
            return part * _total(
                middle(weight, size, -offset) * middle(cotangent, size, -offset)
                for weight, offset in zip(self.weights, self.offsets, strict=True)
            )

        return _unfused(part, moved, lambda: jnp.zeros(size, cotangent.dtype))


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, terms)


def _unfused(part: Array, moved: Callable[[], Array], if_zero: Callable[[], Array]) -> Array:
    """`moved()`, kept apart from its readers. Fused, each stage would redo all those before it.

    On a CPU, XLA fuses across a barrier, but not into a branch.
    """
    if devices.platform() == "cpu":
        return jax.lax.cond(part == 0, if_zero, moved)
    return jax.lax.optimization_barrier(moved())
