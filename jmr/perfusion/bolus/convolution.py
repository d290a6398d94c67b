"""The forward model of a bolus: blood flow times the arterial input, convolved with a residue."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, ScalarLike

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
_LONGEST_TRANSIT = 20  # deviations above the mean; fewer than 10⁻⁹ of all transits take longer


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
    times_s, artery = jnp.asarray(times_s, float), jnp.asarray(artery, float)
    # The input is a first step and then a ramp from each sample on, and their responses add up.
    slopes = jnp.diff(artery) / jnp.diff(times_s)
    bends = jnp.diff(jnp.pad(slopes, 1))
    since_s = times_s[:, None] - delay_s - times_s[None]
    has_begun = since_s > 0
    to_step, to_ramp = _responses(jnp.where(has_begun, since_s, 1), mtt_s, shape)
    from_step = artery[0] * jnp.where(has_begun, to_step, 0)[:, 0]
    from_ramps = (bends[None] * jnp.where(has_begun, to_ramp, 0)).sum(axis=1)
    return (from_step + from_ramps) * flow_per_s


def _responses(since_s: Array, mtt_s: ScalarLike, shape: ScalarLike) -> tuple[Array, Array]:
    """The residue's first and second integrals, from the moments of the transits that have ended.

    Gauss's rule gives these, since JAX's incomplete gamma function has no second derivative.
    """
    end_s = jnp.minimum(since_s, mtt_s * (1 + _LONGEST_TRANSIT / jnp.sqrt(shape)))[..., None]
    roots = (_NODES[None, None] + 1) / 2  # squared, they crowd where the density is steep
    transits_s = end_s * roots**2
    density = jax.scipy.stats.gamma.pdf(transits_s, shape, scale=mtt_s / shape)
    shares = density * end_s * roots * _WEIGHTS[None, None]
    ended, first, second = ((shares * transits_s**power).sum(axis=-1) for power in range(3))
    remaining = jnp.where(since_s > end_s[..., 0], 0, 1 - ended)
    to_step = since_s * remaining + first
    return to_step, since_s**2 * remaining / 2 + since_s * first - second / 2
