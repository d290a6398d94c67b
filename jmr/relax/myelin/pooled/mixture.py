"""Empirical Bayes: learn how noisy points are distributed, then denoise each by that prior.

The prior is a mixture of Gaussians. Each class keeps only the directions in which its points vary
more than noise alone would make them, so averaging happens across the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jmr.numerics.compute.batching import pad_to
from jmr.numerics.compute.precision import product

MOST_TRAINING_POINTS = 8192
_CLASSES = 12
_ROUNDS = 20
_OUTLIER_SHARE = 1e-4


class Mixture(NamedTuple):
    """Classes by their principal axes (columns) and the variance along each."""

    log_share: Float[Array, " class_"]
    mean: Float[Array, "class_ feature"]
    axes: Float[Array, "class_ feature feature"]
    variance: Float[Array, "class_ feature"]


class Posterior(NamedTuple):
    """For each class: how likely it is, and the point's mean and variances if it is the one."""

    probability: Float[Array, "class_ point"]
    class_mean: Float[Array, "class_ feature point"]
    axis_variance: Float[Array, "class_ feature point"]

    @property
    def mean(self) -> Float[Array, "point feature"]:
        return (self.probability[:, None] * self.class_mean).sum(axis=0).T


def posterior(
    mixture: Mixture,
    points: Float[ArrayLike, "point feature"],
    noise_variance: Float[ArrayLike, " point"],
) -> Posterior:
    """What the true points may be, given white noise of each point's own variance."""
    noise = jnp.asarray(noise_variance)[None, None]
    centred = jnp.asarray(points).T[None] - mixture.mean[..., None]
    along_axes = product(mixture.axes.mT, centred)
    total = mixture.variance[..., None] + noise
    log_density = -0.5 * (along_axes**2 / total + jnp.log(total)).sum(axis=1)
    trust = mixture.variance[..., None] / total
    shift = product(mixture.axes, trust * along_axes)
    probability = jax.nn.softmax(mixture.log_share[:, None] + log_density, axis=0)
    return Posterior(probability, mixture.mean[..., None] + shift, trust * noise)


def learn_mixture(
    points: Float[np.ndarray, "point feature"],
    noise_variance: Float[np.ndarray, " point"],
    seed: int = 0,
) -> Mixture:
    """Fit the prior by expectation maximisation, on at most `MOST_TRAINING_POINTS` points.

    The last class is very wide. It takes points unlike any seen here, and leaves them as they are.
    """
    nearest = _seed_classes(points, noise_variance, np.random.default_rng(seed))
    membership = (nearest == np.arange(_CLASSES)[:, None]).astype(np.float32)
    return _maximise_likelihood(
        pad_to(points.astype(np.float32), MOST_TRAINING_POINTS),
        pad_to(noise_variance.astype(np.float32), MOST_TRAINING_POINTS, fill=1),
        pad_to(membership, MOST_TRAINING_POINTS, axis=1),
    )


def _seed_classes(
    points: np.ndarray, noise_variance: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """k-means++: each new centre is far from the others, so small distinct groups get one."""
    distances = np.empty((0, len(points)))
    chance = 1 / noise_variance.astype(np.float64)
    for _ in range(_CLASSES):
        centre = points[random.choice(len(points), p=chance / chance.sum())]
        distances = np.vstack([distances, ((points - centre) ** 2).sum(axis=1)])
        chance = distances.min(axis=0) / noise_variance + 1e-12
    return distances.argmin(axis=0)


@jax.jit
def _maximise_likelihood(points: Array, noise_variance: Array, membership: Array) -> Mixture:
    real = membership.sum(axis=0, keepdims=True)
    features = points.shape[1]

    def classes(membership: Array) -> Mixture:
        weight = membership / noise_variance[None]
        weight /= weight.sum(axis=1, keepdims=True) + 1e-30
        mean = product(weight, points)
        centred = points.T[None] - mean[..., None]
        scatter = product(weight[:, None] * centred, centred.mT)
        spread, axes = jnp.linalg.eigh(scatter)
        noise = (weight * noise_variance[None]).sum(axis=1, keepdims=True)
        effective_count = 1 / ((weight**2).sum(axis=1, keepdims=True) + 1e-30)
        # Marchenko and Pastur: noise alone reaches this far in a sample of this size.
        significant = spread > noise * (1 + jnp.sqrt(features / effective_count)) ** 2
        share = membership.sum(axis=1) / real.sum()
        return Mixture(
            jnp.log(share + 1e-30), mean, axes, jnp.where(significant, spread - noise, 0)
        )

    def reassign(_: Array, membership: Array) -> Array:
        return real * posterior(classes(membership), points, noise_variance).probability

    mixture = classes(jax.lax.fori_loop(0, _ROUNDS, reassign, membership))
    everything = classes(real)
    reach = jnp.maximum(everything.variance.max(), 1e3 / (real[0] / noise_variance).max())
    outliers = everything._replace(
        log_share=jnp.log(jnp.full(1, _OUTLIER_SHARE, points.dtype)),
        variance=jnp.full_like(everything.variance, reach),
    )
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), mixture, outliers)
