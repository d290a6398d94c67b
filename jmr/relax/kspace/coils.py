"""The receive coils: their noise, and their sensitivity in each voxel."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex
from scipy import linalg

from jmr.errors import warn
from jmr.numerics.compute.precision import product
from jmr.relax.kspace.readouts import Readouts

_MOST_COILS = 12  # virtual ones; a slice of a larger array holds hardly any signal beyond them
_CALIBRATING_READOUTS = 256
_NOISE_SAMPLES_PER_COIL = 4  # with fewer, whitening by their covariance does more harm than good
_FAINTEST_NOISE = 1e-6  # of the strongest channel's variance; below it a channel is dead
_BLUR_VOXELS = 1.5  # removes the outer k-space, where most of the aliasing arises
_WINDOW_VOXELS = 2.0  # a coil's sensitivity is taken to be constant within this deviation
_POWER_STEPS = 12


def with_virtual_coils(readouts: Readouts) -> Readouts:
    """Mix the coils so that their noise is white, if it was measured, and keep the strongest."""
    coils = readouts.samples.shape[1]
    mixing = np.eye(coils) if readouts.noise is None else _whitening(readouts.noise)
    some = mixing @ readouts.samples[:: len(readouts.samples) // _CALIBRATING_READOUTS + 1]
    strongest = linalg.eigh(np.tensordot(some, some.conj(), ((0, 2), (0, 2))))[1][:, ::-1]
    mixing = strongest[:, :_MOST_COILS].conj().T @ mixing
    return replace(readouts, samples=mixing.astype(np.complex64) @ readouts.samples, noise=None)


def _whitening(noise: Complex[np.ndarray, "coil sample"]) -> Complex[np.ndarray, "channel coil"]:
    """Each channel gets the noise of the mean coil."""
    coils, count = noise.shape
    if count < _NOISE_SAMPLES_PER_COIL * coils or not np.any(noise):
        warn("The noise readouts are too short or empty, so the coils' noise was not whitened.")
        return np.eye(coils, dtype=complex)
    wide = noise.astype(np.complex128)
    variances, vectors = linalg.eigh(wide @ wide.conj().T / count)
    alive = variances > _FAINTEST_NOISE * variances.max()
    return (vectors[:, alive] * np.sqrt(variances.mean() / variances[alive])).conj().T


@jax.jit
def estimate_coil_maps(images: Complex[Array, "coil rank x y z"]) -> Complex[Array, "x y z coil"]:
    """Each voxel's vector of sensitivities, of unit norm, from gridded images.

    As in Walsh's method, it is the main direction of the coils' values nearby. Real and imaginary
    parts count as separate channels, so the maps take up the image's phase too.
    """
    coils = len(images)

    def of_slice(planes: Array) -> Array:
        channels = _blurred(jnp.concatenate([planes.real, planes.imag]), _BLUR_VOXELS)
        channels /= jnp.abs(channels).max() + 1e-30
        # Written as a broadcast product and a sum, this compiles to wrong values in jax 0.10.
        pairs = jnp.einsum("arxy,brxy->abxy", channels, channels, precision="highest")
        covariance = _blurred(pairs, _WINDOW_VOXELS)

        def unit(vectors: Array) -> Array:
            vectors /= jnp.abs(vectors).max(axis=0, keepdims=True) + 1e-30
            return vectors / (jnp.linalg.norm(vectors, axis=0, keepdims=True) + 1e-30)

        def power_step(_: Array, vectors: Array) -> Array:
            return unit((covariance * vectors[None]).sum(axis=1))

        main = jax.lax.fori_loop(0, _POWER_STEPS, power_step, unit(channels[:, 0]))
        return main[:coils] + 1j * main[coils:]

    return jax.lax.map(of_slice, jnp.moveaxis(images, -1, 0)).transpose(2, 3, 0, 1)


def _blurred(planes: Array, deviation_voxels: float) -> Array:
    def along(size: int) -> Array:
        distances = np.subtract.outer(np.arange(size), np.arange(size)) / deviation_voxels
        weights = np.exp(-0.5 * distances**2) * (np.abs(distances) < 4)
        return jnp.asarray(weights / weights.sum(axis=1).max(), planes.dtype)

    across = jnp.einsum("ij,...jk->...ik", along(planes.shape[-2]), planes, precision="highest")
    return product(across.reshape(-1, planes.shape[-1]), along(planes.shape[-1])).reshape(
        planes.shape
    )
