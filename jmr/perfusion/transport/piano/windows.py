"""PIANO's loss, on the random window of frames that each step draws."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jmr import numerics
from jmr.numerics.objective import Objective
from jmr.numerics.solvers.base import State
from jmr.perfusion.transport.piano.model import PianoModel
from jmr.perfusion.transport.piano.optimisers import Optimiser

_SMOOTHNESS_WEIGHT = 0.1


class Windows(eqx.Module):
    """A series, and the first frame of the window for each of the next steps."""

    model: PianoModel
    frames: Float[Array, "frame voxel"]
    durations: Float[Array, " interval"]
    counted: Float[Array, " interval"]
    """One for each later frame that is not held out."""
    firsts: Int[Array, " step"]
    length: int = eqx.field(static=True)

    def loss(self, step: Array, optimiser: Optimiser) -> Objective:
        """Equation 8, summed over the voxels: the frames' mean squared error, and smoothness."""
        frames = jax.lax.dynamic_slice_in_dim(self.frames, self.firsts[step], self.length + 1)
        durations = jax.lax.dynamic_slice_in_dim(self.durations, self.firsts[step], self.length)
        counted = jax.lax.dynamic_slice_in_dim(self.counted, self.firsts[step], self.length)
        weights, never = jnp.sqrt(2 * counted / self.length)[:, None], jnp.zeros(self.length, bool)

        def forward(unknowns: Array) -> Array:
            potentials = optimiser.potentials(unknowns)
            return weights * self.model.predict(potentials, frames, durations, never)

        smoothness = numerics.as_penalty(self.model.smoothness).of(optimiser.potentials)
        return Objective(forward, weights * frames[1:], _SMOOTHNESS_WEIGHT * smoothness)


class WindowDescent(numerics.Optax):
    """Algorithm 1: each step of the optimiser goes down the loss of another window."""

    def step(self, objective: Windows, state: State) -> State:
        return super().step(objective.loss(state.steps, self.optimiser), state)
