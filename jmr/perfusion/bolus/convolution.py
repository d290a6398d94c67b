"""The forward model of a bolus: blood flow times the arterial input, convolved with a residue."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, ScalarLike

_STEPS_PER_SAMPLE = 10  # of the arterial input, in the convolution
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


def tissue_curve(
    times_s: Float[ArrayLike, " frame"],
    artery: Float[ArrayLike, " frame"],
    flow_per_s: ScalarLike,
    mtt_s: ScalarLike,
    delay_s: ScalarLike = 0.0,
    shape: ScalarLike = 1.0,
) -> Float[Array, " frame"]:
    """The concentration in one tissue, at the times at which the `artery` was measured.

    The input is linear between its samples, and zero before them. Transit times follow a gamma
    distribution with the mean `mtt_s`. Its `shape` is at least 1, which gives an exponential
    residue. A flow of 0.01 per second is 60 ml per 100 ml and minute.
    """
    times_s = jnp.asarray(times_s, float)
    count = _STEPS_PER_SAMPLE * len(times_s)
    step_s = (times_s[-1] - times_s[0]) / (count - 1)
    ages_s = step_s * (jnp.arange(count, dtype=float) + 0.5)
    residue = _residue(ages_s, mtt_s, shape)

    entry_times_s = times_s[:, None] - delay_s - ages_s[None]
    entered = jnp.interp(entry_times_s, times_s, jnp.asarray(artery, float), left=0.0)
    return flow_per_s * step_s * (entered * residue[None]).sum(axis=1)


def _residue(ages_s: Array, mtt_s: ScalarLike, shape: ScalarLike) -> Array:
    """By Gauss's rule, since JAX's incomplete gamma function has no second derivative."""
    spans_s = jnp.diff(ages_s, prepend=0.0)[:, None]
    nodes_s = ages_s[:, None] - spans_s * (_NODES[None] + 1) / 2
    density = jax.scipy.stats.gamma.pdf(nodes_s, shape, scale=mtt_s / shape)
    return 1 - jnp.cumsum((density * spans_s * _WEIGHTS[None] / 2).sum(axis=1))
