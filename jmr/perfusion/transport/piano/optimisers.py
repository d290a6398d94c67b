"""Two ways down PIANO's loss: the paper's, and one that finds the velocity.

The loss sees the potentials through their slopes, so its gradient is largest for the finest detail.
Plain descent therefore settles in rough potentials, whose velocity is no better than zero.
"""

import itertools
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jmr.numerics.operators.separable import along_axes, gaussian_matrix

_BLUR_VOXELS = 2.8
_ADAM_RATE = 0.1
_STRIDES = np.array([3.0, 3.0, 0.015], np.float32)
"""Of Γ₁, Γ₂ and L. With like strides, diffusion would explain the data before a flow is found."""
_SHORTEST_EPOCH = 40  # steps
_LEAST_GAIN = 0.02  # of the loss, in an epoch
_SLOWING, _SLOWINGS = 0.4, 3


class Momentum(eqx.Module):
    """Descent with momentum on the potentials themselves, with the paper's stopping rule."""

    rate: float = 1.0

    largest_move = 0.05  # per step, before momentum; without a limit the descent diverges
    tolerance, quiet_steps = 1e-3, 10
    transform = optax.trace(0.9)

    def unit(self, frames: Float[np.ndarray, "frame voxel"]) -> float:
        """The concentration that counts as one, which the paper leaves open. Here, the peak."""
        return float(np.quantile(np.abs(frames), 0.999) or np.abs(frames).max())

    def start(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return 1e-3 * random.standard_normal((3, *shape), np.float32)

    def potentials(self, unknowns: Array) -> Float[Array, "3 x y z"]:
        return unknowns

    def update(self, gradient: Array, state: optax.OptState, _: Array) -> tuple:
        clipped = jnp.clip(self.rate * gradient, -self.largest_move, self.largest_move)
        move, state = self.transform.update(clipped, state)
        return optax.tree.scale(-1, move), state

    def order(self, random: np.random.Generator, firsts: np.ndarray, steps: int) -> np.ndarray:
        """The first frame of each step's window."""
        return random.choice(firsts, steps)

    def pace(self, losses: Sequence[float], windows: int) -> float:
        """The factor on the learning rate after these losses. It is zero once the fit is done."""
        recent = np.array(losses[-1 - self.quiet_steps :])
        # The loss is just as quiet on the saddle at the start.
        if len(recent) <= self.quiet_steps or losses[-1] >= 0.9 * losses[0]:
            return 1.0
        return float((np.abs(np.diff(recent)) >= self.tolerance * recent[:-1]).any())


class SmoothAdam(eqx.Module):
    """Adam on unknowns that Gaussians blur into the potentials, so that each move is smooth."""

    blurs: tuple[Float[Array, "_ _"], ...]
    """A matrix for each axis."""
    rate: float = 1.0

    transform = optax.scale_by_adam(b2=0.99)

    @staticmethod
    def on(shape: tuple[int, ...], spacing: np.ndarray) -> "SmoothAdam":
        return SmoothAdam(tuple(map(_blur_matrix, shape, (_BLUR_VOXELS / spacing).tolist())))

    def unit(self, frames: Float[np.ndarray, "frame voxel"]) -> float:
        """Twice the typical change per frame. With the peak, smoothness would outweigh the data."""
        return 2 * float(np.sqrt(np.square(np.diff(frames, axis=0), dtype=float).mean()))

    def start(self, random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        knots = 1e-3 * random.standard_normal((3, *(b.shape[1] for b in self.blurs)), np.float32)
        knots[2] = np.abs(knots[2])  # wherever L changed its sign, D would be held at zero
        return knots

    def potentials(self, unknowns: Array) -> Float[Array, "3 x y z"]:
        return along_axes(unknowns, self.blurs) * _STRIDES[:, None, None, None]

    def update(self, gradient: Array, state: optax.OptState, _: Array) -> tuple:
        direction, state = self.transform.update(gradient, state)
        return optax.tree.scale(-self.rate * _ADAM_RATE, direction), state

    def order(self, random: np.random.Generator, firsts: np.ndarray, steps: int) -> np.ndarray:
        """Each window once before any comes again, so that the epochs' losses can be compared."""
        rounds = np.tile(firsts, (math.ceil(steps / len(firsts)), 1))
        return random.permuted(rounds, axis=1).ravel()[:steps]

    def pace(self, losses: Sequence[float], windows: int) -> float:
        """Slower after each epoch that gains little on the one before, and at last zero."""
        epoch = windows * math.ceil(_SHORTEST_EPOCH / windows)
        means = np.reshape(losses[: len(losses) // epoch * epoch], (-1, epoch)).mean(axis=1)
        stalls = sum(new > (1 - _LEAST_GAIN) * old for old, new in itertools.pairwise(means))
        return float(_SLOWING**stalls) if stalls < _SLOWINGS else 0.0


Optimiser = Momentum | SmoothAdam


def _blur_matrix(length: int, width: float) -> Float[Array, "voxel knot"]:
    """The knots reach beyond the image, so that a potential can slope at its edge."""
    if length <= 2:
        return jnp.ones((length, 1), jnp.float32)
    weights = gaussian_matrix(length, width, margin=math.ceil(2 * width))
    return jnp.asarray(weights / weights.sum(axis=1, keepdims=True), jnp.float32)
