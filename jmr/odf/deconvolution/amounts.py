"""How much of each fibre and tissue a voxel holds, if its neighbours suggest the fibres' shares."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jmr.numerics.compute.small_systems import short_sum, solve_non_negative

_SHARE_SPREAD = 0.5
"""The prior's deviation of a density from its share, over the highest peak's share. It is so wide
that it only steadies fibres which the signal can hardly tell apart."""
_AMOUNT_SPREAD = 10.0  # likewise of any amount from zero, which keeps every system regular
_RINGING = 0.01  # about the share that a truncated series leaves beside its lobes
_EVEN_ODDS = 3.0  # a fall of χ² that noise brings about in one voxel of twelve


def fit_amounts(
    columns: Float[Array, "voxel amount measurement"],
    signals: Float[Array, "voxel measurement"],
    variances: Float[Array, "voxel 1"],
    shares: Float[Array, "voxel peak"],
) -> Float[Array, "voxel amount"]:
    """Non-negative weights of the `columns`: first one for each peak, then the other tissues'.

    A faint peak is ringing or a thin tract. Both are fitted, and mixed by their odds.
    """
    tissues = columns.shape[1] - shares.shape[1]
    normal = (columns[:, :, None] * columns[:, None]).sum(axis=-1)
    target = (columns * signals[:, None]).sum(axis=-1)

    def fit(spreads: Float[Array, "voxel peak"]) -> Float[Array, "voxel amount"]:
        prior = variances[..., None] * _prior_precision(shares, spreads, tissues)
        return solve_non_negative(jnp.moveaxis(normal + prior, 0, -1), target.T).T

    wide = jnp.broadcast_to(_SHARE_SPREAD * shares[:, :1], shares.shape)
    narrow = jnp.minimum(_SHARE_SPREAD * shares + _RINGING, wide)
    as_tracts, as_ringing = jax.vmap(fit)(jnp.stack([wide, narrow]))
    change = as_tracts - as_ringing
    # At its minimum, such an objective is a constant less the amounts times the target.
    fall_of_chi_square = (change * target).sum(axis=1, keepdims=True) / variances
    return as_ringing + jax.nn.sigmoid((fall_of_chi_square - _EVEN_ODDS) / 2) * change


def _prior_precision(
    shares: Float[Array, "voxel peak"], spreads: Float[Array, "voxel peak"], tissues: int
) -> Float[Array, "voxel amount amount"]:
    """Of densities less their shares of the sum, which stays free; and a trace on all amounts."""
    fibres = shares.shape[1]
    deviations = jnp.eye(fibres, dtype=shares.dtype)[None] - shares[..., None]
    deviations /= spreads[..., None]
    of_fibres = short_sum(deviations[..., None] * deviations[:, :, None], axis=1)
    of_all = jnp.eye(fibres + tissues, dtype=shares.dtype)[None] / _AMOUNT_SPREAD**2
    return jnp.pad(of_fibres, [(0, 0), (0, tissues), (0, tissues)]) + of_all
