"""Echo trains made comparable and denoised, by what the scan's other voxels show.

No voxel is mixed with its neighbours. A brain holds few kinds of decay, and that is the prior.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jmr.numerics import Progress
from jmr.numerics.compute.batching import map_blocks
from jmr.numerics.compute.precision import product
from jmr.numerics.solvers.least_squares import group_blocks
from jmr.relax.myelin.mixture import MOST_TRAINING_POINTS, Mixture, learn_mixture, posterior
from jmr.scan.noise import rician_bias

_FEATURES = 10  # decays have no visible detail beyond this many singular vectors
_RIDGE = 1e-4
_BIAS_ROUNDS = 5
_LEARNING_ROUNDS = 3


@dataclass(frozen=True)
class CommonFrame:
    """Linear maps between each B1's echo trains and features that do not depend on B1."""

    atoms: Float[np.ndarray, "atom feature"]
    encode: Float[np.ndarray, "group feature echo"]
    decode: Float[np.ndarray, "group echo feature"]
    group: Int[np.ndarray, " voxel"]

    @staticmethod
    def of(
        dictionary: Float[np.ndarray, "group atom echo"], group: Int[np.ndarray, " voxel"]
    ) -> "CommonFrame":
        """The features are the principal components of the dictionary at the median B1."""
        matrices = dictionary.mT
        typical = int(np.median(group))
        left, values, right = np.linalg.svd(matrices, full_matrices=False)
        damped = values / (values**2 + (_RIDGE * values[:, :1]) ** 2)
        inverses = right.mT @ (damped[..., None] * left.mT)
        basis = left[typical][:, : min(_FEATURES, 2 * matrices.shape[1] // 3)]
        basis = basis * np.sign(basis.sum(axis=0))
        to_typical = np.eye(len(basis)) + (matrices[typical] - matrices) @ inverses
        from_typical = np.eye(len(basis)) + (matrices - matrices[typical]) @ inverses[typical]
        return CommonFrame(
            dictionary[typical] @ basis, basis.T @ to_typical, from_typical @ basis, group
        )

    def features(self, signals: Float[np.ndarray, "voxel echo"]) -> Float[np.ndarray, "voxel _"]:
        features = np.empty((len(signals), self.atoms.shape[1]), np.float32)
        for members in group_blocks(self.group, 8192):
            features[members] = signals[members] @ self.encode[self.group[members[0]]].T
        return features

    def noise_variance(
        self, signals: Float[np.ndarray, "voxel echo"]
    ) -> Float[np.ndarray, " voxel"]:
        """Each voxel's mean square in the directions that no decay reaches."""
        variance = np.empty(len(signals), np.float32)
        for members in group_blocks(self.group, 8192):
            directions = np.linalg.svd(self.decode[self.group[members[0]]])[0]
            beyond = directions[:, self.atoms.shape[1] :]
            variance[members] = ((signals[members] @ beyond) ** 2).mean(axis=1)
        return variance


@dataclass(frozen=True)
class Pooled:
    """Features before and after denoising, both free of Rician bias, and the prior that did it."""

    measured: Float[np.ndarray, "voxel feature"]
    denoised: Float[np.ndarray, "voxel feature"]
    noise: Float[np.ndarray, " voxel"]
    prior: Mixture


def pool(
    frame: CommonFrame,
    features: Float[np.ndarray, "voxel feature"],
    noise: Float[np.ndarray, " voxel"],
    magnitudes: bool,
    seed: int,
    progress: Progress,
) -> Pooled:
    """Learn the prior on a sample, and apply it to every voxel."""
    sample = np.random.default_rng(seed).permutation(len(features))[:MOST_TRAINING_POINTS]
    typical = int(np.median(frame.group))
    # The bias matters in the train's tail, where B1 does not.
    basis = frame.decode[typical].astype(np.float32)
    rounds = _BIAS_ROUNDS if magnitudes else 0

    def apply(prior: Mixture, voxels: np.ndarray | slice) -> Pooled:
        measured, denoised, deviation = map_blocks(
            lambda *block: _denoise(prior, basis, *block, rounds), features[voxels], noise[voxels]
        )
        return Pooled(measured, denoised, deviation, prior)

    def learn(measured: np.ndarray, noise: np.ndarray) -> Mixture:
        shapes, variance, _ = shapes_of(measured, noise)
        return learn_mixture(np.asarray(shapes), np.asarray(variance), seed)

    prior = learn(features[sample], noise[sample])
    for done in range(1, _LEARNING_ROUNDS if magnitudes else 1):
        progress("Pooling the voxels", done, _LEARNING_ROUNDS)
        corrected = apply(prior, sample)
        prior = learn(corrected.measured, corrected.noise)
    return apply(prior, slice(None))


@jax.jit
def shapes_of(features: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Features relative to the first, their noise variance, and that divisor."""
    size = jnp.maximum(features[:, :1], 3 * noise[:, None] + 1e-20)
    return features[:, 1:] / size, jnp.maximum(noise / size[:, 0], 1e-6) ** 2, size


@jax.jit
def _denoise(
    prior: Mixture, basis: Array, features: Array, apparent_noise: Array, rounds: Array
) -> tuple[Array, Array, Array]:
    """Alternate between denoising, and removing the bias that the denoised train would have."""

    def denoised(measured: Array, noise: Array) -> Array:
        shapes, variance, size = shapes_of(measured, noise)
        return jnp.hstack([measured[:, :1], size * posterior(prior, shapes, variance).mean])

    def correct(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        noise = state[1][:, None] + 1e-20
        level = jnp.maximum(product(denoised(*state), basis.T) / noise, 0)
        bias = rician_bias(level)
        # Near the floor a magnitude scatters less than the noise behind it.
        scatter = jnp.where(level < 30, 2 - bias * (bias + 2 * level), 1).mean(axis=1)
        unbiased = features - noise * product(bias, basis)
        return unbiased, apparent_noise / jnp.sqrt(scatter)

    measured, noise = jax.lax.fori_loop(0, rounds, correct, (features, apparent_noise))
    return measured, denoised(measured, noise), noise
