"""A guide to where fibres lie: a fit of each voxel alone, blurred over the neighbouring voxels.

The second fit pays for amplitude in directions where the guide has little. That suppresses the
lobes that noise raises in single voxels, and leaves those that the neighbours share.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt16

from jmr.numerics.compute import block_sizes
from jmr.numerics.compute.batching import bucket, map_blocks, pad_to
from jmr.numerics.compute.precision import product, single
from jmr.odf.deconvolution.differences import Neighbours
from jmr.odf.sphere.bases import Basis

FULL_SHARE = 2**16 - 1
_BLUR_VARIANCE = 0.6  # in squared voxels
_BLUR_STEPS = 3
_STEEPNESS = 2.4
_FAINT_AMPLITUDE = 0.6
"""Of the guide's mean over the sphere. A direction with this amplitude pays half."""


def blurred(
    odf: Float[np.ndarray, "voxel function"], mask: Bool[np.ndarray, "x y z"], affine: np.ndarray
) -> Float[np.ndarray, "voxel function"]:
    """By diffusion within the mask, as far in millimetres along every axis."""
    sizes_mm, rows = np.linalg.norm(affine[:3, :3], axis=0), bucket(len(odf), smallest=512)
    rates = _BLUR_VARIANCE / _BLUR_STEPS * (sizes_mm.min() / sizes_mm) ** 2
    smooth = _diffused(single(pad_to(odf, rows)), Neighbours.within(mask, rows), single(rates))
    return np.asarray(smooth)[: len(odf)]


def penalised_shares(
    guide: Float[np.ndarray, "voxel function"], basis: Basis
) -> UInt16[np.ndarray, "voxel sample"]:
    """The share of the guide's weight that each of the basis's samples pays, up to `FULL_SHARE`.

    Two bytes each, because there are several times as many samples as there are coefficients.
    """
    # Each sample is an amplitude times the root of its area, which those of a constant ODF cancel.
    constant = np.linalg.solve(basis.gram, basis.to_harmonics[:, 0]) @ basis.samples
    on_sphere = basis.directions.any(axis=1)
    amplitudes = single(basis.samples / np.where(on_sphere, constant, np.inf))
    mean = single(basis.to_harmonics[:, :1])
    shares = map_blocks(
        lambda block: _shares(block, amplitudes, mean), guide, block=block_sizes.SPHERE_SAMPLES
    )
    return shares * on_sphere


@jax.jit
def _diffused(odf: Array, neighbours: Neighbours, rates: Float[Array, "3"]) -> Array:
    def diffuse(_: Array, odf: Array) -> Array:
        return odf + sum(rates[axis] * neighbours.second(odf, axis) for axis in range(3))

    return jax.lax.fori_loop(0, _BLUR_STEPS, diffuse, odf)


@jax.jit
def _shares(guide: Array, amplitudes: Array, mean: Array) -> Array:
    relative = jnp.maximum(product(guide, amplitudes), 0) / jnp.maximum(product(guide, mean), 1e-30)
    return jnp.round(FULL_SHARE / (1 + (relative / _FAINT_AMPLITUDE) ** _STEEPNESS)).astype(
        jnp.uint16
    )
