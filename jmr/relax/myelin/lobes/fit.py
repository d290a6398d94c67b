"""The default myelin fit, whose answer is a smooth function of the data near each voxel."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmr.numerics import Progress, Status
from jmr.numerics.compute import block_sizes
from jmr.numerics.compute.batching import map_blocks, meanwhile
from jmr.numerics.compute.precision import product, single
from jmr.relax.myelin.frame import CommonFrame, decay_features
from jmr.relax.myelin.lobes.check import outside_the_prior, prior_check
from jmr.relax.myelin.lobes.lines import Lines
from jmr.relax.myelin.lobes.neighbourhood import (
    Neighbourhoods,
    kept_share,
    local_noise,
    neighbourhoods,
)
from jmr.relax.myelin.lobes.posterior import posterior
from jmr.relax.myelin.lobes.prior import T2_MS, Classes, Draws, MyelinPrior, gaussian_classes
from jmr.relax.myelin.spectra import Decays, Spectra
from jmr.scan.noise import rician_bias, rician_scatter
from jmr.settings.relax import MyelinSettings

_INFORMATIVE_FEATURES = 6  # in the others, spectra differ by less than a scan's artefacts
_VISIBLE_FEATURES = 8  # in the others, by less than the noise of a neighbourhood's mean
_FEATURES = 14  # those beyond the visible ones measure the artefacts
_SMALL_AMOUNT = 1e-3  # of myelin water, for a finite difference
_BIAS_ROUNDS = 3  # the bias depends on the unbiased train, so the two are found in turn
_LEAST_SIZE = 3  # noise deviations; a shape divides by its size, which must stay clear of zero
_LEAST_UNBIASED_SIZE = 0.2  # of the measured size: in a voxel of pure noise, the bias is all of it
_MOST_NEGATIVE = 0.2
"""Per faint last echo. Of real values about zero, 0.72 would be negative; of magnitudes, none."""

# What a denoised shape is taken to be wrong by, as a sum of variances. No theory fixes the weights:
# they were chosen by trial on simulated slices, other than those that the myelin benchmark scores.
_MEAN_NOISE_WEIGHT = 0.5
_KEPT_NOISE_WEIGHT = 0.35
"""Below one, since noise along a direction in which tissue varies leaves a shape plausible."""
_ARTEFACT_WEIGHT = 2.5
"""An artefact is smoother than noise, so far more of it lies among the decays than beside them."""
_CHANCE_ARTEFACT = 1.6
"""The measured error of a mean reaches this multiple of its noise with no artefact."""
_MODEL_ERROR = 5e-4
"""A deviation that is left without any noise, since the classes are only nearly Gaussian."""
_REAL_ERROR = 0.8
"""Of the posterior's deviation, which allows for every voxel's error to be as large as the above.
With this factor, the 95 % intervals cover 97 % of simulated voxels, and without it 99 %."""

_FAINT_MYELIN = 0.04
"""At this fraction, the echoes say as much about myelin water's T2 as the prior's range does."""


class _Estimate(NamedTuple):
    per_size: Float[Array, "voxel _"]
    """The fitted features, and the lines' amounts and moments."""
    fraction_deviation: Float[Array, " voxel"]
    distance: Float[Array, " voxel"]


def fit_lobes(
    decays: Decays,
    t2_ms: Float[np.ndarray, " atom"],
    windows: list[Bool[np.ndarray, " atom"]],
    settings: MyelinSettings,
    prior: MyelinPrior,
    progress: Progress,
) -> Spectra:
    """The posterior mean under `prior`, given each voxel's train as its neighbours denoise it.

    A train's *shape* is its features over the first of them, which is its *size*.
    """
    progress("Denoising", 0, 1)
    echoes = decays.signals.shape[1]
    frame = CommonFrame.of(decays.dictionary(T2_MS), decays.level, min(_FEATURES, echoes))
    reached = decay_features(echoes)
    used = min(_INFORMATIVE_FEATURES, reached)
    lines = Lines.of(settings)
    drawing = meanwhile(_classes, prior, frame.atoms[:, :reached], used, lines)
    features, variance = frame.split(decays.signals)
    variance = local_noise(variance, decays.mask, decays.voxel_size_mm)
    size = np.maximum(features[:, 0], _LEAST_SIZE * np.sqrt(variance) + 1e-12)
    # Mapping a train to the median B1 scales its noise a little.
    gain = np.square(frame.encode[:, 1:used]).sum(axis=2).mean(axis=1).astype(np.float32)
    shapes = features[:, 1:used] / size[:, None]
    spare = features[:, min(_VISIBLE_FEATURES, reached) :] / size[:, None]
    noise = variance * gain[decays.level] / size**2
    around = neighbourhoods(shapes, spare, noise, decays.mask, decays.voxel_size_mm)

    progress("Weighing the spectra", 0, 1)
    classes, basis = drawing.result(), single(frame.basis[:, :used])
    rounds = _BIAS_ROUNDS if _are_magnitudes(decays.signals, variance) else 0
    step = block_sizes.MIXTURE_STEP.rows(len(shapes))

    def kernel(own: np.ndarray, *near: Any) -> _Estimate:
        return _estimate_block(classes, basis, own, Neighbourhoods(*near), rounds, step)

    arrays = map(np.asarray, (shapes, *around))
    estimate = map_blocks(kernel, *arrays, block=block_sizes.MIXTURE_CALL)
    fitted, amounts, log_moments = np.hsplit(
        size[:, None] * estimate.per_size, [reached, reached + len(lines.borders_ms) + 1]
    )
    shares = np.maximum(amounts, 0)
    shares /= shares.sum(axis=1, keepdims=True) + 1e-30
    fraction, free_water = shares[:, lines.myelin], shares[:, -1]
    log_moments[:, lines.myelin] = _steadied_log_moment(
        log_moments[:, lines.myelin], amounts[:, lines.myelin], fraction, prior
    )
    outside = outside_the_prior(estimate.distance, fraction, free_water)
    tissue_t2_ms = lines.tissue_t2_ms(amounts, log_moments)
    return Spectra(
        weights=lines.on_grid(amounts, log_moments, t2_ms, windows),
        amounts=fitted,
        trains=frame.decode[..., :reached].mT.astype(np.float32),
        fraction_deviation=estimate.fraction_deviation,
        outside_the_prior=outside,
        checks=(prior_check(prior, outside, fraction, free_water, tissue_t2_ms),),
        status=Status.CONVERGED,
        history=(),
    )


def _classes(
    prior: MyelinPrior, atoms: Float[np.ndarray, "t2 feature"], used: int, lines: Lines
) -> Classes:
    """The targets are the myelin fraction, and per size the features and lines."""

    def contents(draws: Draws) -> np.ndarray:
        """All that is linear in a spectrum: its water, its myelin water, features and lines."""
        amounts, log_moments = lines.moments(draws)
        waters = [draws.shares.sum(axis=1), amounts[:, lines.myelin]]
        features = draws.spectra @ atoms.astype(np.float32)
        return np.column_stack([*waters, features, amounts, log_moments]).astype(np.float64)

    def shapes_and_targets(contents: np.ndarray) -> np.ndarray:
        water, myelin, linear = np.hsplit(contents, [1, 2])
        per_size = linear / linear[:, :1]
        return np.hstack([per_size[:, 1:used], myelin / water, per_size])

    draws, free = prior.draws(), prior.free_myelin()
    drawn, outside_csf = contents(draws), 1 - draws.shares[:, 3:]
    joint, changes = shapes_and_targets(drawn), []
    # Only an amount within myelin water's window is free. Another would spoil its neighbours'.
    for added in contents(free)[lines.stretch(free.centres_ms[:, 0]) == lines.myelin]:
        slope = (shapes_and_targets(drawn + _SMALL_AMOUNT * added) - joint) / _SMALL_AMOUNT
        changes.append(prior.myelin_freedom * outside_csf * slope)
    return gaussian_classes(draws, joint[:, : used - 1], joint[:, used - 1 :], changes)


def _steadied_log_moment(
    log_moment: np.ndarray, amount: np.ndarray, fraction: np.ndarray, prior: MyelinPrior
) -> Float[np.ndarray, " voxel"]:
    """Myelin water's log T2 is this over its amount. Where that is small, the prior decides."""
    usual = amount * np.log(prior.myelin_t2_ms).mean()
    trust = fraction**2 / (fraction**2 + _FAINT_MYELIN**2)
    return usual + trust * (log_moment - usual)


def _are_magnitudes(signals: np.ndarray, variance: np.ndarray) -> bool:
    """Real-valued data pass through zero in the last echo. A few negative values do not count."""
    faint = np.count_nonzero(signals[:, -1] < np.sqrt(variance) / 2)
    return bool(np.count_nonzero(signals[:, -1] < 0) <= _MOST_NEGATIVE * faint)


@functools.partial(jax.jit, static_argnames="step")
def _estimate_block(
    classes: Classes,
    basis: Array,
    shapes: Array,
    around: Neighbourhoods,
    bias_rounds: Array,
    step: int,
) -> _Estimate:
    chunks = jax.tree.map(lambda rows: rows.reshape(-1, step, *rows.shape[1:]), (shapes, around))
    found = jax.lax.map(lambda chunk: _estimate(classes, basis, bias_rounds, *chunk), chunks)
    return jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:]), found)


def _estimate(
    classes: Classes,
    basis: Float[Array, "echo feature"],
    bias_rounds: Array,
    shapes: Float[Array, "voxel shape"],
    around: Neighbourhoods,
) -> _Estimate:
    noise = around.noise + 1e-12  # rows of padding have none
    kept = kept_share(around.moments.T, shapes.shape[1])
    denoised = around.mean.T + (kept * (shapes - around.mean).T[None]).sum(axis=1)
    unbiased = _without_rician_bias(denoised, jnp.sqrt(noise), basis, bias_rounds)

    kept_noise = noise * (kept**2).sum(axis=(0, 1)) / len(kept)
    artefact = jnp.maximum(around.mean_error - _CHANCE_ARTEFACT * around.mean_noise, 0)
    error = _MEAN_NOISE_WEIGHT * around.mean_noise + _KEPT_NOISE_WEIGHT * kept_noise
    error += _ARTEFACT_WEIGHT * artefact + _MODEL_ERROR**2
    belief = posterior(classes, unbiased[1:] / unbiased[:1], error)

    per_size = belief.mean[1:] * unbiased[:1]
    return _Estimate(per_size.T, _REAL_ERROR * jnp.sqrt(belief.first_variance), belief.distance)


def _without_rician_bias(
    shapes: Float[Array, "shape voxel"],
    apparent_noise: Float[Array, " voxel"],
    basis: Float[Array, "echo feature"],
    rounds: Array,
) -> Float[Array, "feature voxel"]:
    """The features, per unit of size, of the train whose noisy magnitude has these shapes."""
    features = jnp.pad(shapes, ((1, 0), (0, 0)), constant_values=1)

    def correct(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        level = jnp.maximum(product(basis, state[0]) / state[1], 0)
        noise = apparent_noise[None] / jnp.sqrt(rician_scatter(level).mean(axis=0, keepdims=True))
        return features - noise * product(basis.T, rician_bias(level)), noise

    unbiased = jax.lax.fori_loop(0, rounds, correct, (features, apparent_noise[None]))[0]
    return unbiased.at[0].max(_LEAST_UNBIASED_SIZE)
