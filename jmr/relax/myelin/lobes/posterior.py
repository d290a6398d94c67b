"""Averages over all the prior's spectra, each weighted by how well it explains a voxel.

The voxels' axis comes last, so that every step vectorises.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jmr.numerics.compute.precision import product
from jmr.relax.myelin.lobes.prior import Classes

_VARIANCE_UNIT = 1e-4  # keeps a product of several variances within the range of float32


class Posterior(NamedTuple):
    mean: Float[Array, "target voxel"]
    first_variance: Float[Array, " voxel"]
    distance: Float[Array, " voxel"]
    """The squared Mahalanobis distance to the likely classes. Near one per axis if they fit."""


def posterior(
    classes: Classes, shapes: Float[Array, "shape voxel"], noise: Float[Array, " voxel"]
) -> Posterior:
    """Given shapes with white noise of the variance `noise`."""
    axes = classes.axes.reshape(-1, len(shapes))
    offset = product(axes, shapes).reshape(*classes.centre.shape, -1) - classes.centre[..., None]
    precision = 1 / (classes.variance[..., None] + noise[None, None])
    pull = offset * precision
    distance = _over_axes(offset * pull)
    density = jnp.sqrt(jnp.prod(_VARIANCE_UNIT * precision, axis=0))
    score = classes.log_share[:, None] - distance / 2
    weight = density * jnp.exp(jnp.maximum(score - score.max(axis=0, keepdims=True), -50))
    weight /= weight.sum(axis=0, keepdims=True)

    covariance = classes.covariance.reshape(len(classes.mean), -1)
    mean = product(classes.mean, weight)
    mean += product(covariance, (weight[None] * pull).reshape(len(axes), -1))

    first = classes.covariance[0, ..., None]
    class_mean = classes.mean[0, :, None] + _over_axes(first * pull)
    class_variance = classes.first_variance[:, None] - _over_axes(first**2 * precision)
    variance = (weight * (class_variance + (class_mean - mean[:1]) ** 2)).sum(axis=0)
    return Posterior(mean, jnp.maximum(variance, 0), (weight * distance).sum(axis=0))


def _over_axes(terms: Float[Array, "axis class_ voxel"]) -> Float[Array, "class_ voxel"]:
    """Added one by one, which XLA fuses. A reduction over so short an axis it does not."""
    return sum(terms[1:], start=terms[0])
