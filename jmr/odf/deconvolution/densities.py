"""Neighbours tell a voxel where its fibres point, and its own signal tells how many it has.

A spatial penalty evens out densities as well as directions. So it gets signals of one level, and
its result ψ serves only as a shape. Lobes L along ψ's peaks, in the shares p, leave the rest
r = ψ − Σ pᵢLᵢ. A voxel's ODF is Σ xᵢ(Lᵢ + r·pᵢ/Σp²), which is ψ for x = p. The densities x ≥ 0 are
fitted to that voxel alone. So is what those lobes miss in order 2, if it stands out from the noise.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from jmr.numerics.compute import block_sizes
from jmr.numerics.compute.batching import map_blocks
from jmr.numerics.compute.precision import product, single
from jmr.numerics.compute.small_systems import short_sum
from jmr.odf.deconvolution.amounts import fit_amounts
from jmr.odf.deconvolution.guide import blurred
from jmr.odf.deconvolution.objective import Deconvolution
from jmr.odf.sphere.bases import Basis
from jmr.odf.sphere.lobes import lobes
from jmr.odf.sphere.peaks import find_peaks

_LOWEST_LEVEL = 0.3  # fainter voxels are mostly noise, which should not be raised without bound
_FIBRES = 3  # as many as the peaks that are reported
_BLURRED_SHARE = 0.7
"""The penalties hardly reach a voxel's low orders, so these still hold its own densities. Less
leaves a thin tract's lobe too broad; more loses second peaks in a measured brain."""
_MOST_BLUNTING = 1.25
"""No ODF of a finite order is as sharp as its fibres. What smoothing blunts beyond this comes from
mixing unlike directions, and making up for that would raise false peaks. A lobe is sharpened by
this much, because what a voxel adds to its neighbours' fibres has not been smoothed."""
_ORDER_TWO = slice(1, 6)
_LARGEST_CORRECTION = 0.5  # of order 0, so that a voxel with no fibres gets no negative lobes
_LEAST_NOISE = 0.01  # of the typical signal, so that float32 resolves the priors in any scan


class _Model(eqx.Module):
    """What all voxels share. The unknowns are a basis's functions, and then the other tissues."""

    unknown_signals: Float[Array, "unknown measurement"]
    fibre_signals: Float[Array, "function measurement"]
    """Sharpened by as much as the smooth fit is blunt."""
    tissue_signals: Float[Array, "tissue measurement"]
    to_harmonics: Float[Array, "function harmonic"]
    from_harmonics: Float[Array, "harmonic function"]
    to_order_two: Float[Array, "measurement 5"]
    """A least-squares fit, beside order 0."""
    noise_variance: Scalar


def levelled(task: Deconvolution, directional: Bool[np.ndarray, " measurement"]) -> Deconvolution:
    """The task with each voxel's mean weighted signal scaled to that of the median voxel."""
    means = task.data @ (directional / directional.sum()).astype(np.float32)
    levels = np.maximum(means / (np.median(np.abs(means)) or 1), _LOWEST_LEVEL)[:, None]
    return dataclasses.replace(task, data=task.data / levels, levels=levels)


def refit_densities(
    task: Deconvolution,
    fibres: Basis,
    smooth: Float[np.ndarray, "voxel unknown"],
    *,
    may_be_negative: bool,
) -> Float[np.ndarray, "voxel unknown"]:
    """From the solution of a `levelled` task, whose first unknowns are in the basis `fibres`."""
    shapes = smooth[:, : len(fibres)] / np.float32(task.amplitude)
    # A voxel that is free of its neighbours is free of this too.
    share = _BLURRED_SHARE * np.minimum(task.factors.get("spatial", np.ones(1)), 1)
    shapes += share[:, None].astype(np.float32) * (blurred(shapes, task.mask, task.affine) - shapes)
    return _refitted(task, fibres, smooth, shapes, may_be_negative)


def compile_refit(task: Deconvolution, fibres: Basis, may_be_negative: bool) -> None:
    """Refit one voxel, so that the programs of `refit_densities` are ready when it needs them."""
    nothing = np.zeros((1, task.matrix.shape[1]), np.float32)
    one_voxel = task.within(np.arange(len(task.data)) == 0)
    _refitted(one_voxel, fibres, nothing, nothing[:, : len(fibres)], may_be_negative)


def _refitted(
    task: Deconvolution,
    fibres: Basis,
    smooth: Float[np.ndarray, "voxel unknown"],
    shapes: Float[np.ndarray, "voxel function"],
    may_be_negative: bool,
) -> Float[np.ndarray, "voxel unknown"]:
    assert task.levels is not None
    harmonics = shapes @ fibres.to_harmonics.astype(np.float32) if fibres.nodal else shapes
    peaks = find_peaks(harmonics, _FIBRES, relative_threshold=0.0)

    model = _model(task, fibres, smooth)
    refitted = map_blocks(
        lambda *block: _refit(model, *block, corrects=may_be_negative),
        *(task.data, task.levels, shapes, peaks),
        block=block_sizes.VECTORS,
    )
    refitted *= np.float32(task.amplitude) * task.levels
    return np.maximum(refitted, 0) if fibres.nodal else refitted


def _model(
    task: Deconvolution, fibres: Basis, smooth: Float[np.ndarray, "voxel unknown"]
) -> _Model:
    """The smooth fit's residuals give the noise, and how much blunter its ODFs are than the data.

    Left alone, that bluntness would be made up for by the highest peak, at the others' cost.
    """
    assert task.levels is not None
    from_harmonics = np.linalg.solve(fibres.gram, fibres.to_harmonics).T
    fibre_signals, tissue_signals = np.split(task.matrix.T, [len(fibres)])
    isotropic = np.outer(fibres.to_harmonics[:, 0], from_harmonics[0] @ fibre_signals)
    anisotropic = fibre_signals - isotropic

    matrices = single(task.matrix.T), single(anisotropic)
    variances, overlaps, lengths = map_blocks(
        lambda *block: _residual_sums(*matrices, *block),
        *(task.data, task.levels, smooth),
        block=block_sizes.VECTORS,
    )
    blunting = np.clip(1 + overlaps.sum() / (lengths.sum() or 1), 1, _MOST_BLUNTING)
    typical_signal = task.amplitude * np.sqrt(4 * np.pi) * from_harmonics[0] @ fibre_signals
    least_variance = np.square(_LEAST_NOISE * typical_signal).mean()
    low_orders = task.amplitude * from_harmonics[: _ORDER_TWO.stop] @ fibre_signals
    return _Model(
        unknown_signals=single(task.amplitude * task.matrix.T),
        fibre_signals=single(task.amplitude * (isotropic + blunting * anisotropic)),
        tissue_signals=single(task.amplitude * tissue_signals),
        to_harmonics=single(fibres.to_harmonics),
        from_harmonics=single(from_harmonics),
        to_order_two=single(np.linalg.pinv(low_orders)[:, _ORDER_TWO]),
        noise_variance=single(max(float(np.median(variances)), least_variance)),
    )


@jax.jit
def _residual_sums(
    unknown_signals: Float[Array, "unknown measurement"],
    anisotropic_signals: Float[Array, "function measurement"],
    signals: Float[Array, "voxel measurement"],
    levels: Float[Array, "voxel 1"],
    smooth: Float[Array, "voxel unknown"],
) -> tuple[Float[Array, " voxel"], Float[Array, " voxel"], Float[Array, " voxel"]]:
    """The mean of r², and the sums of r·a and a², for residuals r and anisotropic signals a."""
    residual = levels * (signals - product(smooth, unknown_signals))
    varying = levels * product(smooth[:, : len(anisotropic_signals)], anisotropic_signals)
    return (residual**2).mean(axis=1), (residual * varying).sum(axis=1), (varying**2).sum(axis=1)


@functools.partial(jax.jit, static_argnames="corrects")
def _refit(
    model: _Model,
    signals: Float[Array, "voxel measurement"],
    levels: Float[Array, "voxel 1"],
    shapes: Float[Array, "voxel function"],
    peaks: Float[Array, "voxel peak 3"],
    corrects: bool,
) -> Float[Array, "voxel unknown"]:
    shares, along_peaks = lobes(product(shapes, model.to_harmonics), peaks, _MOST_BLUNTING)
    along_peaks = product(along_peaks, model.from_harmonics)
    rest = shapes - short_sum(shares[..., None] * along_peaks, axis=1)
    claims = shares / (shares**2).sum(axis=1, keepdims=True)
    parts = along_peaks + claims[..., None] * rest[:, None]
    parts = jnp.where(shares[..., None] > 0, parts, 0)

    tissues = jnp.broadcast_to(model.tissue_signals, (len(shapes), *model.tissue_signals.shape))
    columns = jnp.concatenate([product(parts, model.fibre_signals), tissues], axis=1)
    variances = model.noise_variance / jnp.maximum(levels, _LOWEST_LEVEL) ** 2
    amounts = fit_amounts(columns, signals, variances, shares)

    densities, others = jnp.split(amounts, [shares.shape[1]], axis=1)
    odf = short_sum(densities[..., None] * parts, axis=1)
    if corrects:
        fitted = product(jnp.concatenate([odf, others], axis=1), model.unknown_signals)
        odf += _missed_in_order_two(model, odf, signals - fitted, variances)
    return jnp.concatenate([odf, others], axis=1)


def _missed_in_order_two(
    model: _Model,
    odf: Float[Array, "voxel function"],
    residual: Float[Array, "voxel measurement"],
    variances: Float[Array, "voxel 1"],
) -> Float[Array, "voxel function"]:
    """A voxel measures order 2 well. As James and Stein do, this keeps what exceeds the noise.

    It can dip below zero. Higher orders are too noisy, and would bring the false peaks back.
    """
    harmonics = product(residual, model.to_order_two)
    missed = product(harmonics, model.from_harmonics[_ORDER_TWO])
    energy = (product(missed, model.unknown_signals[: odf.shape[1]]) ** 2).sum(1, keepdims=True)
    beyond_noise = 1 - harmonics.shape[1] * variances / (energy + 1e-30)
    size = jnp.linalg.norm(harmonics, axis=1, keepdims=True)
    allowed = _LARGEST_CORRECTION * product(odf, model.to_harmonics[:, :1]) / (size + 1e-30)
    return jnp.maximum(jnp.minimum(beyond_noise, allowed), 0) * missed
