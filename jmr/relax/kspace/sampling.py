"""How coils and a trajectory sample images that change from frame to frame."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int

from jmr.extras import optional_package
from jmr.numerics.compute.block_sizes import KSPACE_VALUES
from jmr.numerics.compute.precision import product

TOLERANCE = 1e-3
"""Of the non-uniform FFT. It lies far below a scan's noise, and the next step costs twice."""


class KspaceSampling(eqx.Module):
    """Where and when each readout was taken.

    A 2-D scan has one partition. In a stack of n, partition p has the frequency p − n//2 along z.
    """

    trajectory: Float[ArrayLike, "partition readout sample 2"]
    """In cycles per voxel along x and y, so that k-space spans ±0.5."""
    frame: Int[ArrayLike, "partition readout"]


def sample_kspace(
    sampling: KspaceSampling,
    coefficients: Inexact[ArrayLike, "x y z rank"],
    basis: Inexact[ArrayLike, "frame rank"],
    coil_maps: Inexact[ArrayLike, "x y z coil"],
    tolerance: float = TOLERANCE,
) -> Complex[Array, "partition readout sample coil"]:
    """Σ image(r)·coil(r)·exp(−2πi·k·r) / √voxels, where frame t is `coefficients @ basis[t]`.

    r counts voxels from the one at n//2. The transform is as accurate as `tolerance`.
    """
    images, courses = jnp.moveaxis(coefficients, -1, 0), jnp.asarray(basis)[sampling.frame]
    in_plane_voxels = math.prod(images.shape[1:3])

    def of_partition(given: tuple[Array, Array, Array]) -> Array:
        planes, trajectory, own_courses = given
        spectra = to_samples(planes, trajectory, tolerance)
        return (spectra * own_courses.T[..., None]).sum(axis=0)

    def of_coil(coil_map: Array) -> Array:
        partitions = to_partitions(images * coil_map[None])
        return jax.lax.map(of_partition, (partitions, jnp.asarray(sampling.trajectory), courses))

    samples = jax.lax.map(of_coil, jnp.moveaxis(coil_maps, -1, 0))
    return jnp.moveaxis(samples, 0, -1) / math.sqrt(in_plane_voxels)


def to_partitions(images: Inexact[Array, "rank x y z"]) -> Complex[Array, "z rank x y"]:
    """The centred, unitary Fourier transform along z."""
    depth = images.shape[-1]
    offsets = jnp.arange(depth) - depth // 2
    transform = jnp.exp(-2j * jnp.pi * (jnp.outer(offsets, offsets) % depth) / depth)
    if depth > 1:
        images = product(images + 0j, transform / math.sqrt(depth))
    return jnp.moveaxis(images + 0j, -1, 0)


def to_samples(
    planes: Complex[Array, "channel x y"],
    trajectory: Float[Array, "readout sample 2"],
    tolerance: float = TOLERANCE,
) -> Complex[Array, "channel readout sample"]:
    """Each plane's Fourier sum at the trajectory's points."""
    readouts, samples, _ = trajectory.shape

    def of_readouts(points: Array) -> Array:
        along_x, along_y = (2 * jnp.pi * points.reshape(-1, 2)).astype(planes.real.dtype).T
        # The library's first coordinate belongs to the last axis.
        transform = functools.partial(
            _nufftax().nufft2d2, along_y, along_x, eps=tolerance, isign=-1
        )
        # Its own batches, along the first axis, cannot be mapped over again.
        return jax.vmap(transform, in_axes=2)(jnp.moveaxis(planes, 0, 2))

    # Its transpose holds each sample's whole kernel, so few readouts are taken at a time.
    values = len(planes) * readouts * samples
    blocks = min(math.ceil(values / KSPACE_VALUES.rows(values)), readouts)
    padded = jnp.pad(trajectory, ((0, -readouts % blocks), (0, 0), (0, 0)))
    spectra = jax.lax.map(of_readouts, padded.reshape(blocks, -1, samples, 2))
    return jnp.moveaxis(spectra, 0, 1).reshape(len(planes), -1, samples)[:, :readouts]


def _nufftax() -> Any:
    return optional_package("nufftax", "Sampling k-space", "kspace")
