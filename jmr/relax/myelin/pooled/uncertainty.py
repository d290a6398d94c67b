"""How far a fraction from pooled signals may be from the truth."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jmr.numerics import nnls
from jmr.numerics.compute.batching import map_blocks
from jmr.numerics.compute.precision import product
from jmr.relax.myelin.pooled.mixture import Mixture, posterior
from jmr.relax.myelin.pooled.pooling import Pooled, shapes_of
from jmr.relax.myelin.spectra import fraction

_SAMPLE = 4096
_DRAWS = 4


def fraction_deviation(
    pooled: Pooled,
    atoms: Float[np.ndarray, "atom feature"],
    basis: Int[np.ndarray, " used"],
    window: Bool[np.ndarray, " atom"],
    estimate: Float[np.ndarray, " voxel"],
    seed: int,
) -> Float[np.ndarray, " voxel"]:
    """The root mean square distance from `estimate` to the fractions of other plausible fits.

    Those are fits to draws from each voxel's posterior, on the joint basis and, because that basis
    is itself uncertain, on the whole dictionary, with a third of the weight. They are made for a
    sample, and carried over to the other voxels by their class in the prior and their noise.
    """
    random = np.random.default_rng(seed)
    sample = np.repeat(random.permutation(len(estimate))[:_SAMPLE], _DRAWS)
    chance = random.random(len(sample))
    spread = random.standard_normal((len(sample), atoms.shape[1] - 1))
    drawn = map_blocks(
        lambda *block: _draw(pooled.prior, *block),
        *(pooled.measured[sample], pooled.noise[sample], chance.astype("f4"), spread.astype("f4")),
    )
    joint = fraction(nnls(atoms[basis].T, drawn).weights, window[basis])
    free = fraction(nnls(atoms.T, drawn).weights, window)
    squares = (2 * (joint - estimate[sample]) ** 2 + (free - estimate[sample]) ** 2) / 3

    membership, noise = map_blocks(
        lambda *b: _membership(pooled.prior, *b), pooled.measured, pooled.noise
    )
    # The error grows more slowly than the noise, because the prior takes over.
    relative = squares / noise[sample]
    per_class = (relative @ membership[sample] + relative.mean()) / (
        membership[sample].sum(axis=0) + 1
    )
    return np.minimum(np.sqrt(membership @ per_class * noise), 0.5)


@jax.jit
def _membership(prior: Mixture, features: Array, noise: Array) -> tuple[Array, Array]:
    shapes, variance, _ = shapes_of(features, noise)
    return posterior(prior, shapes, variance).probability.T, jnp.sqrt(variance)


@jax.jit
def _draw(prior: Mixture, features: Array, noise: Array, chance: Array, spread: Array) -> Array:
    shapes, variance, size = shapes_of(features, noise)
    belief = posterior(prior, shapes, variance)
    offsets = jnp.sqrt(belief.axis_variance) * spread.T[None]
    candidates = belief.class_mean + product(prior.axes, offsets)
    chosen = (jnp.cumsum(belief.probability, axis=0)[:-1] < chance[None]).sum(axis=0)
    return jnp.hstack([features[:, :1], size * candidates[chosen, :, jnp.arange(len(chosen))]])
