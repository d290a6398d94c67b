"""The lobes of ODFs, as shapes whose amounts can be changed."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jmr.numerics.compute.precision import product
from jmr.numerics.compute.small_systems import short_sum
from jmr.odf.sphere.harmonics import lmax_of, orders, spherical_harmonics


def lobes(
    odf: Float[Array, "voxel harmonic"], peaks: Float[Array, "voxel peak 3"], sharpening: float = 1
) -> tuple[Float[Array, "voxel peak"], Float[Array, "voxel peak harmonic"]]:
    """Each peak's share of the peaks' summed height, and the lobe if it had the whole ODF.

    All lobes have the one profile that fits best, since a faint lobe's own is mostly ringing.
    `sharpening` multiplies its orders above 0, up to those of parallel fibres.
    """
    heights = jnp.linalg.norm(peaks, axis=-1)
    total = heights.sum(axis=1, keepdims=True)
    shares = jnp.where(total > 0, heights / total, jnp.eye(1, heights.shape[1], dtype=odf.dtype))
    axes = peaks / jnp.maximum(heights, 1e-30)[..., None]

    lmax = lmax_of(odf.shape[1])
    parallel_fibres = spherical_harmonics(axes, lmax).astype(odf.dtype)
    unblurred = short_sum(shares[..., None] * parallel_fibres, axis=1)
    # A profile is a factor for each order, so each has a least-squares fit of its own.
    same_order = (orders(lmax)[:, None] == orders(lmax)).astype(odf.dtype)
    lengths = product(unblurred**2, same_order)
    profile = product(odf * unblurred, same_order) / jnp.maximum(lengths, 1e-6)
    profile = jnp.minimum(sharpening * profile, profile[:, :1])
    return shares, profile[:, None] * parallel_fibres
