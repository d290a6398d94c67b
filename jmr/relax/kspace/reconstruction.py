"""Subspace coefficients from k-space, under a locally low-rank penalty."""

import math
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jmr import numerics
from jmr.errors import InputError
from jmr.numerics import Progress
from jmr.numerics.compute.batching import map_threads
from jmr.numerics.solution import silent
from jmr.relax.kspace.coils import estimate_coil_maps, with_virtual_coils
from jmr.relax.kspace.misfit import Probe
from jmr.relax.kspace.normal import ToeplitzNormal, density_weights, gridded, toeplitz_kernels
from jmr.relax.kspace.readouts import Readouts
from jmr.relax.kspace.sampling import KspaceSampling, sample_kspace
from jmr.scan.checks import Check, CheckedFit, announced

_BLOCK_VOXELS = 3  # along x and y; larger blocks hold more tissues, and shrink small lesions more
_TILINGS = 3
_SOLVER = numerics.Nesterov(max_iterations=200, tolerance=1e-3)  # far below the noise
_MOST_ROUNDS = 4
_SETTLED_NOISE = 1.25  # the errors hardly change with the weight within this factor

Parts = Float[Array, "2 x y z rank"]
"""Real and imaginary parts. The coil maps carry the smooth phase, so the second is mostly zero, and
a penalty on each part alone keeps it so."""


@dataclass(frozen=True, kw_only=True)
class Reconstruction(CheckedFit):
    """Frame t is `coefficients @ basis[t]`, weighted by the coils' root sum of squares."""

    coefficients: Complex[np.ndarray, "x y z rank"]
    coil_maps: Complex[np.ndarray, "x y z coil"]
    """Of the virtual coils, after any whitening."""
    penalty_weight: float
    """In the samples' units."""


def reconstruct(
    readouts: Readouts,
    basis: Inexact[np.ndarray, "frame rank"],
    *,
    strength: float = 1.0,
    progress: Progress = silent,
) -> Reconstruction:
    """Minimise ½‖√w·(sample_kspace(x) − samples)‖² + λ·Σ ‖block of x‖∗, for an orthonormal basis.

    w evens out the density of the samples. λ is `strength` times the weight that would just remove
    a block of pure noise. All that the fit leaves unexplained counts as noise, so λ is found in a
    few rounds.
    """
    if readouts.frames != len(basis):
        raise InputError(f"The scan has {readouts.frames} frames, but the basis has {len(basis)}.")
    progress("Gridding", 0, 1)
    sampling, samples, is_measured = with_virtual_coils(readouts).by_partition()
    samples = samples / (scale := float(np.abs(samples).max()))
    basis = basis.astype(np.complex64 if np.iscomplexobj(basis) else np.float32)
    forward, normal_equations = _model(sampling, samples, is_measured, basis, readouts.shape[:2])
    data = forward.root_weights * samples

    low_rank = numerics.locally_low_rank((1, _BLOCK_VOXELS, _BLOCK_VOXELS, 1), _TILINGS)
    weights = np.square(np.asarray(forward.root_weights[..., 0]))
    probe = Probe.of(sampling, samples, weights)
    parts, history, deviation = jnp.zeros_like(normal_equations.target), (), probe.outer_deviation()
    rounds = 0
    while True:
        weight = strength * _noise_threshold(deviation, weights, parts.shape, len(basis))
        fit = numerics.invert_with_progress(
            forward,
            data,
            parts,
            penalty=weight * low_rank,
            solver=_SOLVER,
            normal_equations=normal_equations,
            on_step=lambda done: progress("Reconstructing", done, _SOLVER.max_iterations),
        )
        parts, history = fit.value, history + fit.history
        errors = probe.errors(_joined(parts), forward.basis, forward.coil_maps)
        assumed, deviation = deviation, probe.deviation(errors)
        rounds += 1
        if rounds == _MOST_ROUNDS or 1 / _SETTLED_NOISE < deviation / assumed < _SETTLED_NOISE:
            break

    return Reconstruction(
        coefficients=scale * np.asarray(_joined(parts)),
        coil_maps=np.asarray(forward.coil_maps),
        penalty_weight=scale * weight,
        status=fit.status,
        history=history,
        checks=announced(probe.check(errors), _convergence_check(fit)),
    )


class _WeightedSampling(eqx.Module):
    sampling: KspaceSampling
    basis: Inexact[Array, "frame rank"]
    coil_maps: Complex[Array, "x y z coil"]
    root_weights: Float[Array, "partition readout sample 1"]

    def __call__(self, parts: Parts) -> Array:
        samples = sample_kspace(self.sampling, _joined(parts), self.basis, self.coil_maps)
        return self.root_weights * samples


def _model(
    sampling: KspaceSampling,
    samples: np.ndarray,
    is_measured: np.ndarray,
    basis: np.ndarray,
    plane: tuple[int, ...],
) -> tuple[_WeightedSampling, numerics.NormalEquations]:
    """The forward model with estimated coil maps, and its normal equations."""
    sampling, courses = jax.device_put((sampling, basis))
    weights = density_weights(sampling.trajectory, jnp.asarray(is_measured, np.float32), plane)
    # These two take most of the time, and each keeps only one core busy.
    coil_images, kernels = map_threads(
        lambda work: jax.block_until_ready(work()),
        [
            lambda: gridded(sampling, weights[..., None] * samples, courses, plane),
            lambda: toeplitz_kernels(sampling, weights, courses, plane),
        ],
    )
    coil_maps = estimate_coil_maps(coil_images)
    combined = jnp.einsum("crxyz,xyzc->xyzr", coil_images, coil_maps.conj(), precision="highest")
    normal = jax.tree_util.Partial(_on_parts, ToeplitzNormal(kernels, coil_maps))
    forward = _WeightedSampling(sampling, courses, coil_maps, jnp.sqrt(weights)[..., None])
    return forward, numerics.NormalEquations(normal, _split(combined))


def _split(images: Array) -> Parts:
    return jnp.stack([images.real, images.imag])


def _joined(parts: Parts) -> Array:
    return jax.lax.complex(parts[0], parts[1])


def _on_parts(operator: ToeplitzNormal, parts: Parts) -> Parts:
    return _split(operator(_joined(parts)))


def _noise_threshold(
    deviation: float, weights: np.ndarray, shape: tuple[int, ...], frames: int
) -> float:
    """The largest singular value of a block of gridded noise, given its deviation in a sample."""
    *_, rank = shape
    voxels = math.prod(shape[1:4])
    in_one_part = deviation * math.sqrt(np.square(weights).sum() / (2 * voxels * frames))
    return in_one_part * (_BLOCK_VOXELS + math.sqrt(rank))


def _convergence_check(fit: numerics.Convergence) -> Check:
    finding = f"The reconstruction {fit.status} after {fit.iterations} iterations."
    advice = "Check the trajectory, or raise --low-rank."
    return Check.of("kspace_converged", fit.converged, fit.iterations, finding, advice)
