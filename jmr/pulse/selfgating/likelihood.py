"""What each slice says of the phase, once its amplitudes and its noise are fitted.

A slice's courses X are orthogonal, and are taken to have a unit variance in all. With the waves U,
their Gram matrix G and C = X·Uᵀ, the amplitudes are A = C·G⁻¹ and the noise's covariance is
Σ = I − C·G⁻¹·Cᵀ. Woodbury's identity gives Σ⁻¹·A = C·(G − CᵀC)⁻¹, so no matrix is inverted that is
larger than the waves are many.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jmr.numerics.compute.precision import product
from jmr.numerics.compute.small_systems import solve_positive_definite
from jmr.pulse.selfgating.courses import Courses, contract, ridge, without

_CHANCE_TERMS = 0.4
"""An amplitude that explains as little as so many random terms counts half. More would silence a
search that has only just begun."""


class Readings(NamedTuple):
    series: Complex[Array, "slice frame order"]
    """The log likelihood of the phase φ is Re Σₙ seriesₙ·exp(i·n·φ), for n from 1."""
    gains: Float[Array, " slice"]
    """Each slice's log likelihood, over that of noise alone."""


@jax.jit
def read_phases(courses: Courses, waves: Complex[Array, "slice frame harmonic"]) -> Readings:
    """`waves` are the expected exp(i·h·φ), which are shorter where the phase is uncertain."""
    known, harmonics = courses.known[..., None], waves.shape[2]
    frames = courses.known.sum(axis=1)
    whole = (known * jnp.concatenate([waves.real, waves.imag], axis=2)).mT
    fast = without(courses.drift, whole)
    uncertainty = jnp.tile(jnp.sum(known * (1 - jnp.abs(waves) ** 2), axis=1) / 2, 2)
    gram = contract("saf,sbf->abs", fast, fast) + ridge(2 * harmonics, waves.shape[1])
    gram += jnp.eye(2 * harmonics, dtype=gram.dtype)[..., None] * uncertainty.T[None]

    along = _shrunk(contract("scf,saf->acs", courses.curves, fast), gram, waves.shape[1])
    unexplained = gram - contract("acs,bcs->abs", along, along)
    filters = solve_positive_definite(unexplained, along)
    curvature = contract("acs,bcs->sab", solve_positive_definite(gram, along), filters)
    # The courses lost the waves' share of the drift, which is given back here.
    pulls = contract("acs,scf->sfa", filters, courses.curves)
    pulls += contract("sab,sbf->sfa", curvature, whole - fast)

    linear = jax.lax.complex(pulls[..., :harmonics], -pulls[..., harmonics:])
    series = jnp.pad(linear, ((0, 0), (0, 0), (0, harmonics))) - _as_series(curvature)[:, None] / 2
    gains = frames / 2 * (_log_determinant(gram) - _log_determinant(unexplained))
    return Readings((frames[:, None, None] * known).astype(series.dtype) * series, gains)


def _shrunk(
    along: Float[Array, "wave course slice"], gram: Float[Array, "wave wave slice"], frames: int
) -> Float[Array, "wave course slice"]:
    """Each harmonic's cosine and sine, by the share that is not chance."""
    explained = (solve_positive_definite(gram, along) * along).reshape(2, -1, *along.shape[1:])
    explained = jnp.abs(explained.sum(axis=0))
    return along * jnp.tile(explained / (explained + _CHANCE_TERMS / frames), (2, 1, 1))


def _as_series(form: Float[Array, "slice wave wave"]) -> Complex[Array, "slice order"]:
    """The Fourier series of the quadratic form of the waves, without its constant term."""
    orders = form.shape[1]
    phases = 2 * np.pi * np.arange(2 * orders + 1) / (2 * orders + 1)
    angles = np.outer(phases, np.arange(1, orders + 1))
    waves = np.hstack([f(angles[:, : orders // 2]) for f in (np.cos, np.sin)], dtype=np.float32)
    values = contract("pa,sab,pb->sp", waves, form, waves)
    return product(
        values.astype(np.complex64), (2 / len(phases) * np.exp(-1j * angles)).astype(np.complex64)
    )


def _log_determinant(matrices: Float[Array, "n n slice"]) -> Float[Array, " slice"]:
    """By elimination, since `jnp.linalg` may deadlock on batches within threads."""
    pivots = []
    for _ in range(len(matrices)):
        pivots.append(matrices[0, 0])
        matrices = matrices[1:, 1:] - matrices[1:, :1] * matrices[:1, 1:] / matrices[:1, :1]
    return jnp.log(jnp.stack(pivots)).sum(axis=0)
