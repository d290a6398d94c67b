"""The normal equations of sampling, in a form that needs no non-uniform FFT in a solver's steps.

Sampling followed by its adjoint is a convolution of the coil images, with one kernel for each pair
of coefficients. On a grid of twice the size, that is a product of Fourier transforms.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jmr.numerics import adjoint
from jmr.relax.kspace.sampling import KspaceSampling, to_partitions, to_samples

_DENSITY_PASSES = 4
_DENSITY_WINDOW = 0.35
"""Deviation of a Gaussian window on the image, in fields of view. Its spectrum, which counts the
samples nearby, reaches about one step of k-space."""


@functools.partial(jax.jit, static_argnums=2)
def density_weights(
    trajectory: Float[Array, "partition readout sample 2"],
    is_measured: Float[Array, "partition readout"],
    shape: tuple[int, int],
) -> Float[Array, "partition readout sample"]:
    """Weights under which all frames together cover k-space evenly (Pipe and Menon's iteration).

    Each is the area that a sample stands for, in squared steps of k-space.
    """
    x, y = ((jnp.arange(2 * size) - size) / size for size in shape)
    window = jnp.exp(-0.5 * (x[:, None] ** 2 + y[None] ** 2) / _DENSITY_WINDOW**2)

    def of_partition(given: tuple[Array, Array]) -> Array:
        points, measured = given

        def even_out(_: Array, weights: Array) -> Array:
            spread = _to_planes(weights[None] + 0j, points, window.shape)
            nearby = to_samples(spread * window[None], points)[0].real / math.prod(shape)
            return jnp.where(weights > 0, weights / jnp.abs(nearby), 0)

        ones = jnp.broadcast_to(measured[:, None], points.shape[:2])
        return jax.lax.fori_loop(0, _DENSITY_PASSES, even_out, ones)

    return jax.lax.map(of_partition, (trajectory, is_measured))


@functools.partial(jax.jit, static_argnums=3)
def gridded(
    sampling: KspaceSampling,
    samples: Complex[Array, "partition readout sample coil"],
    basis: Inexact[Array, "frame rank"],
    shape: tuple[int, int],
) -> Complex[Array, "coil rank x y z"]:
    """The adjoint of sampling, for each coil alone."""
    courses, example = basis[sampling.frame], (basis.shape[1], *shape, len(samples))
    from_partitions = adjoint(to_partitions, jnp.zeros(example, samples.dtype))

    def of_partition(given: tuple[Array, Array, Array]) -> Array:
        own_samples, trajectory, own_courses = given
        return _to_planes(own_courses.T.conj()[..., None] * own_samples[None], trajectory, shape)

    def of_coil(own: Array) -> Array:
        return from_partitions(jax.lax.map(of_partition, (own, sampling.trajectory, courses)))

    return jax.lax.map(of_coil, jnp.moveaxis(samples, -1, 0)) / math.sqrt(math.prod(shape))


class ToeplitzNormal(eqx.Module):
    """`sample_kspace`, then weights, then its adjoint."""

    kernels: Inexact[Array, "partition rank rank x2 y2"]
    coil_maps: Complex[Array, "x y z coil"]

    def __call__(self, coefficients: Inexact[Array, "x y z rank"]) -> Complex[Array, "x y z rank"]:
        images = jnp.moveaxis(coefficients, -1, 0) + 0j
        from_partitions = adjoint(to_partitions, images)

        def convolved(given: tuple[Array, Array]) -> Array:
            planes, kernel = given
            spectra = jnp.fft.fft2(planes, kernel.shape[-2:])
            mixed = sum(kernel[:, index] * spectra[index][None] for index in range(len(spectra)))
            return jnp.fft.ifft2(mixed)[:, : planes.shape[1], : planes.shape[2]]

        def add_coil(total: Array, coil_map: Array) -> tuple[Array, None]:
            seen = jax.lax.map(convolved, (to_partitions(images * coil_map[None]), self.kernels))
            return total + coil_map.conj()[None] * from_partitions(seen), None

        total, _ = jax.lax.scan(add_coil, 0 * images, jnp.moveaxis(self.coil_maps, -1, 0))
        return jnp.moveaxis(total, 0, -1)


@functools.partial(jax.jit, static_argnums=3)
def toeplitz_kernels(
    sampling: KspaceSampling,
    weights: Float[Array, "partition readout sample"],
    basis: Inexact[Array, "frame rank"],
    shape: tuple[int, int],
) -> Inexact[Array, "partition rank rank x2 y2"]:
    """The spectrum of each pair of coefficients' point spread. It is real if the basis is."""
    rank, doubled = basis.shape[1], (2 * shape[0], 2 * shape[1])
    rows, columns = np.triu_indices(rank)

    def of_partition(given: tuple[Array, Array, Array]) -> Array:
        trajectory, own_weights, courses = given

        def of_pair(overlap: Array) -> Array:
            spread = _to_planes((overlap[:, None] * own_weights)[None] + 0j, trajectory, doubled)
            # No two voxels lie a whole field of view apart.
            spread = spread[0].at[0].set(0).at[:, 0].set(0)
            spectrum = jnp.fft.fft2(jnp.fft.ifftshift(spread)) / math.prod(shape)
            return spectrum if jnp.iscomplexobj(basis) else spectrum.real

        upper = jax.lax.map(of_pair, (courses[:, rows].conj() * courses[:, columns]).T)
        kernel = jnp.zeros((rank, rank, *doubled), upper.dtype)
        return kernel.at[columns, rows].set(upper.conj()).at[rows, columns].set(upper)

    return jax.lax.map(of_partition, (sampling.trajectory, weights, basis[sampling.frame]))


def _to_planes(
    values: Complex[Array, "channel readout sample"],
    trajectory: Float[Array, "readout sample 2"],
    shape: tuple[int, ...],
) -> Complex[Array, "channel x y"]:
    example = jnp.zeros((len(values), *shape), values.dtype)
    return adjoint(lambda planes: to_samples(planes, trajectory), example)(values)
