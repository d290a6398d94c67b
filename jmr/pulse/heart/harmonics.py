"""Each voxel's pulsation, from the phase of the heart at its slice's own acquisition times."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int
from numpy.polynomial import legendre
from scipy import special

from jmr.numerics.compute.batching import map_threads
from jmr.pulse.heart.clock import Clock, Phase

HARMONICS = 3  # a pulse rises faster than it falls, which one sinusoid cannot show
_DRIFT_S = 60.0  # for each degree of the drift, which thus stays far slower than breathing
_FRAMES_PER_DRIFT_TERM = 15  # leaves most of the degrees of freedom for measuring the noise
_WORST_VARIANCE_INFLATION = 25  # five times the error of phases that cover the cycle evenly


@dataclass(frozen=True)
class CardiacModel:
    """Per slice: a drift, and Re Σₕ zₕ·exp(i·h·phase). Frames of unknown phase have no weight."""

    known: Bool[np.ndarray, "slice frame"]
    design: Float[np.ndarray, "slice frame term"]
    estimator: Float[np.ndarray, "slice term frame"]

    @property
    def freedom(self) -> Int[np.ndarray, " slice"]:
        return self.known.sum(axis=1) - self.design.shape[2]

    @property
    def harmonic_estimator(self) -> Complex[np.ndarray, "slice harmonic frame"]:
        return self.estimator[:, :HARMONICS] + 1j * self.estimator[:, HARMONICS : 2 * HARMONICS]

    def threshold(self, chance: float) -> float:
        """The size of `Pulsation.score` that noise exceeds with this chance."""
        return float(np.sqrt(2 * special.fdtri(2, self.freedom.min(), 1 - chance)))

    @property
    def in_step(self) -> bool:
        """Whether the heart kept in step with the frames, so that a slice saw part of its cycle."""
        first_variance = np.sum(np.abs(self.harmonic_estimator[:, 0]) ** 2, axis=1)
        inflation = first_variance * self.known.sum(axis=1) / 4
        return not (inflation.min() > 1 / 2 and inflation.max() <= _WORST_VARIANCE_INFLATION)

    def residuals(
        self, curves: Float[np.ndarray, "voxel frame"], slices: Int[np.ndarray, " voxel"]
    ) -> Float[np.ndarray, "voxel frame"]:
        """Scaled up for the degrees of freedom that the fit took."""
        residuals = np.zeros(curves.shape)
        for index in np.unique(slices):
            chosen, known = curves[slices == index], self.known[index]
            fitted = chosen @ self.estimator[index].T @ self.design[index].T
            scale = np.sqrt(known.sum() / self.freedom[index])
            residuals[slices == index] = scale * (chosen * known - fitted)
        return residuals


@dataclass(frozen=True)
class Pulsation:
    """The harmonics zₕ, and the variance of their real and of their imaginary parts."""

    harmonics: Complex[np.ndarray, "x y z harmonic"]
    variance: Float[np.ndarray, "x y z harmonic"]

    @property
    def score(self) -> Complex[np.ndarray, "x y z"]:
        """The first harmonic in units of its error."""
        return self.harmonics[..., 0] / np.sqrt(self.variance[..., 0])

    def cycle(self, phases: int) -> Float[np.ndarray, "x y z phase"]:
        angles = 2 * np.pi * np.outer(np.arange(1, HARMONICS + 1), np.arange(phases)) / phases
        return np.real(self.harmonics @ np.exp(1j * angles)).astype(np.float32)


def drift_basis(clock: Clock) -> Float[np.ndarray, "frame term"]:
    """Orthonormal polynomials, of one degree more for every minute."""
    starts_s = clock.frame_starts_s
    degree = min(1 + int(starts_s[-1] / _DRIFT_S), len(starts_s) // _FRAMES_PER_DRIFT_TERM)
    return np.linalg.qr(legendre.legvander(2 * starts_s / starts_s[-1] - 1, degree))[0]


def cardiac_model(
    phase: Phase, clock: Clock, known: Bool[np.ndarray, "slice frame"] | None = None
) -> CardiacModel:
    known = np.ones(phase.shape, bool) if known is None else known
    drift = np.tile(drift_basis(clock), (len(phase), 1, 1))
    angles = phase[..., None] * np.arange(1, HARMONICS + 1)
    design = np.concatenate([np.cos(angles), -np.sin(angles), drift], axis=2) * known[..., None]
    gram = design.transpose(0, 2, 1) @ design + 1e-9 * np.eye(design.shape[2])
    return CardiacModel(known, design, np.linalg.inv(gram) @ design.transpose(0, 2, 1))


def fit_pulsation(
    series: Float[np.ndarray, "x y z frame"], slice_axis: int, model: CardiacModel
) -> Pulsation:
    """Least squares in every voxel."""
    slices, unit = np.moveaxis(series, slice_axis, 0), max(series.max(), -series.min())

    def fit_slice(index: int) -> tuple[np.ndarray, np.ndarray]:
        curves = slices[index] / unit
        parts = (curves - curves[..., :1], model.estimator[index], model.design[index])
        arrays = (jnp.asarray(part.astype(np.float32)) for part in (*parts, model.known[index]))
        return jax.tree.map(np.asarray, project_slice(*arrays))

    fitted = zip(*map_threads(fit_slice, range(len(slices))), strict=True)
    terms, misfit = (np.array(part, np.float64) for part in fitted)
    harmonics = terms[..., :HARMONICS] + 1j * terms[..., HARMONICS : 2 * HARMONICS]
    gain = np.sum(np.abs(model.harmonic_estimator) ** 2, axis=2) / (2 * model.freedom[:, None])
    rounding = model.freedom.max() * 1e-14
    variance = (misfit[..., None] + rounding) * gain[:, None, None]
    return Pulsation(
        np.moveaxis(harmonics * float(unit), 0, slice_axis),
        np.moveaxis(variance * float(unit) ** 2, 0, slice_axis),
    )


@jax.jit
def project_slice(
    curves: Float[Array, "row column frame"],
    estimator: Float[Array, "term frame"],
    design: Float[Array, "frame term"],
    known: Float[Array, " frame"],
) -> tuple[Float[Array, "row column term"], Float[Array, "row column"]]:
    """Each voxel's terms, and its sum of squared residuals."""
    terms = jnp.einsum("rcf,tf->rct", curves, estimator, precision="highest")
    fitted = jnp.einsum("rct,ft->rcf", terms, design, precision="highest")
    return terms, jnp.sum(jnp.square(curves * known[None, None] - fitted), axis=2)
