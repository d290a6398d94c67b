"""Echo trains denoised by what the scan's other voxels show.

No voxel is mixed with its neighbours. A brain holds few kinds of decay, and that is the prior.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmr.numerics import Progress
from jmr.numerics.compute.batching import map_blocks
from jmr.numerics.compute.precision import product
from jmr.relax.myelin.frame import CommonFrame
from jmr.relax.myelin.pooled.mixture import MOST_TRAINING_POINTS, Mixture, learn_mixture, posterior
from jmr.scan.noise import rician_bias, rician_scatter

_BIAS_ROUNDS = 5
_LEARNING_ROUNDS = 3


@dataclass(frozen=True)
class Pooled:
    """Features before and after denoising, both free of Rician bias, and the prior that did it."""

    measured: Float[np.ndarray, "voxel feature"]
    denoised: Float[np.ndarray, "voxel feature"]
    noise: Float[np.ndarray, " voxel"]
    prior: Mixture


def pool(
    frame: CommonFrame,
    features: Float[np.ndarray, "voxel feature"],
    noise: Float[np.ndarray, " voxel"],
    magnitudes: bool,
    seed: int,
    progress: Progress,
) -> Pooled:
    """Learn the prior on a sample, and apply it to every voxel."""
    sample = np.random.default_rng(seed).permutation(len(features))[:MOST_TRAINING_POINTS]
    # The bias matters in the train's tail, where B1 does not.
    basis = frame.basis.astype(np.float32)
    rounds = _BIAS_ROUNDS if magnitudes else 0

    def apply(prior: Mixture, voxels: np.ndarray | slice) -> Pooled:
        measured, denoised, deviation = map_blocks(
            lambda *block: _denoise(prior, basis, *block, rounds), features[voxels], noise[voxels]
        )
        return Pooled(measured, denoised, deviation, prior)

    def learn(measured: np.ndarray, noise: np.ndarray) -> Mixture:
        shapes, variance, _ = shapes_of(measured, noise)
        return learn_mixture(np.asarray(shapes), np.asarray(variance), seed)

    prior = learn(features[sample], noise[sample])
    for done in range(1, _LEARNING_ROUNDS if magnitudes else 1):
        progress("Pooling the voxels", done, _LEARNING_ROUNDS)
        corrected = apply(prior, sample)
        prior = learn(corrected.measured, corrected.noise)
    return apply(prior, slice(None))


@jax.jit
def shapes_of(features: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Features relative to the first, their noise variance, and that divisor."""
    size = jnp.maximum(features[:, :1], 3 * noise[:, None] + 1e-20)
    return features[:, 1:] / size, jnp.maximum(noise / size[:, 0], 1e-6) ** 2, size


@jax.jit
def _denoise(
    prior: Mixture, basis: Array, features: Array, apparent_noise: Array, rounds: Array
) -> tuple[Array, Array, Array]:
    """Alternate between denoising, and removing the bias that the denoised train would have."""

    def denoised(measured: Array, noise: Array) -> Array:
        shapes, variance, size = shapes_of(measured, noise)
        return jnp.hstack([measured[:, :1], size * posterior(prior, shapes, variance).mean])

    def correct(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        noise = state[1][:, None] + 1e-20
        level = jnp.maximum(product(denoised(*state), basis.T) / noise, 0)
        unbiased = features - noise * product(rician_bias(level), basis)
        return unbiased, apparent_noise / jnp.sqrt(rician_scatter(level).mean(axis=1))

    measured, noise = jax.lax.fori_loop(0, rounds, correct, (features, apparent_noise))
    return measured, denoised(measured, noise), noise
