"""Each voxel's pulsation, from the phase of the heart at its slice's own acquisition times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int
from numpy.polynomial import legendre
from scipy import special

from jmr.numerics.compute.batching import map_threads, pad_to
from jmr.numerics.compute.block_sizes import SLICE_VALUES
from jmr.pulse.heart.clock import Clock, Phase

HARMONICS = 3  # a pulse rises faster than it falls, which one sinusoid cannot show
_DRIFT_S = 60.0  # for each degree of the drift, which thus stays far slower than breathing
_FRAMES_PER_DRIFT_TERM = 15  # leaves most of the degrees of freedom for measuring the noise
_WORST_VARIANCE_INFLATION = 25  # five times the error of phases that cover the cycle evenly
_ROUNDING = 1e-7  # of the largest value, in float32: even a constant voxel has this much noise
_LEAST_UNIT = 1e-35  # for a blank slice; float32 still holds its inverse


@dataclass(frozen=True)
class CardiacModel:
    """Per slice: a drift, and Re Σₕ zₕ·exp(i·h·phase). Frames of unknown phase have no weight."""

    known: Bool[np.ndarray, "slice frame"]
    design: Float[np.ndarray, "slice frame term"]
    estimator: Float[np.ndarray, "slice term frame"]
    first_frame: int = 0
    """Of the series, if the model covers only a stretch of it."""

    @property
    def freedom(self) -> Int[np.ndarray, " slice"]:
        return np.maximum(self.known.sum(axis=1) - self.design.shape[2], 1)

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
        residuals = np.zeros(curves.shape)
        for index in np.unique(slices).tolist():
            residuals[slices == index] = self.slice_residuals(curves[slices == index], index)
        return residuals

    def slice_residuals(
        self, curves: Float[np.ndarray, "voxel frame"], index: int
    ) -> Float[np.ndarray, "voxel frame"]:
        """Scaled up for the degrees of freedom that the fit took."""
        curves = np.where(self.known[index], curves, 0)
        fitted = curves @ self.estimator[index].T @ self.design[index].T
        return np.sqrt(self.known[index].sum() / self.freedom[index]) * (curves - fitted)


@dataclass(frozen=True)
class Pulsation:
    """The harmonics zₕ, and the variance of their real and of their imaginary parts."""

    harmonics: Complex[np.ndarray, "x y z harmonic"]
    variance: Float[np.ndarray, "x y z harmonic"]
    mean: Float[np.ndarray, "x y z"]
    """Over the known frames, without the harmonics."""
    noise: Float[np.ndarray, "x y z"]
    """The deviation of one frame about the fit."""

    @property
    def score(self) -> Complex[np.ndarray, "x y z"]:
        """The first harmonic in units of its error."""
        return self.harmonics[..., 0] / np.sqrt(self.variance[..., 0])

    def cycle(self, phases: int) -> Float[np.ndarray, "x y z phase"]:
        angles = 2 * np.pi * np.outer(np.arange(1, HARMONICS + 1), np.arange(phases)) / phases
        parts = np.concatenate([np.real(self.harmonics), np.imag(self.harmonics)], -1)
        return parts.astype(np.float32) @ np.vstack(
            [np.cos(angles), -np.sin(angles)], dtype=np.float32
        )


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


def half_models(
    phase: Phase, clock: Clock, known: Bool[np.ndarray, "slice frame"]
) -> tuple[CardiacModel, CardiacModel]:
    """Of the first and the second half of what is known, each with a drift of its own."""
    counts = np.cumsum(known.sum(axis=0))
    middle = int(np.searchsorted(counts, counts[-1] / 2)) + 1

    def within(frames: slice) -> CardiacModel:
        starts_s = clock.frame_starts_s[frames]
        own_clock = replace(clock, frame_starts_s=starts_s - starts_s[0])
        model = cardiac_model(phase[:, frames], own_clock, known[:, frames])
        return replace(model, first_frame=frames.start)

    return within(slice(0, middle)), within(slice(middle, None))


def fit_pulsation(
    series: Float[np.ndarray, "x y z frame"], slice_axis: int, model: CardiacModel
) -> Pulsation:
    """Least squares in every voxel."""
    return fit_pulsations(series, slice_axis, [model])[0]


def fit_pulsations(
    series: Float[np.ndarray, "x y z frame"], slice_axis: int, models: Sequence[CardiacModel]
) -> list[Pulsation]:
    """`fit_pulsation` for each model, in one pass over the series."""
    slices, firsts = np.moveaxis(series, slice_axis, 0), tuple(own.first_frame for own in models)
    voxels, values = slices[0, ..., 0].size, slices[0].size
    width = -(-voxels // -(-values // SLICE_VALUES.rows(values)))  # of equal blocks of a slice

    def fit_slice(index: int) -> list[tuple[np.ndarray, ...]]:
        # A file's frames lie one after another, so this order spares a transposition.
        frames = slices[index].T.reshape(series.shape[3], voxels)
        parts = [(own.estimator[index], own.design[index], own.known[index]) for own in models]
        parts = jax.tree.map(lambda part: part.astype(np.float32), parts)
        blocks = (pad_to(frames[:, at : at + width], width, 1) for at in range(0, voxels, width))
        fitted = [
            project_slice(np.ascontiguousarray(own, np.float32), parts, firsts) for own in blocks
        ]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:voxels], *fitted)

    def volume(values: np.ndarray) -> np.ndarray:
        planes = values.reshape(len(slices), *slices.shape[2:0:-1], *values.shape[2:])
        return np.moveaxis(planes.swapaxes(1, 2), 0, slice_axis)

    def pulsation(model: CardiacModel, fitted: Sequence[tuple[np.ndarray, ...]]) -> Pulsation:
        terms, mean, misfit, unit = (np.array(part, float) for part in zip(*fitted, strict=True))
        scatter = misfit * unit**2 / model.freedom[:, None]
        noise = np.sqrt(scatter + (_ROUNDING * unit.max()) ** 2)
        gain = np.sum(np.abs(model.harmonic_estimator) ** 2, axis=2) / 2
        return Pulsation(
            harmonics=volume(terms[..., :HARMONICS] + 1j * terms[..., HARMONICS:]),
            variance=volume(noise[..., None] ** 2 * gain[:, None]),
            mean=volume(mean),
            noise=volume(noise),
        )

    by_model = zip(*map_threads(fit_slice, range(len(slices))), strict=True)
    return [pulsation(model, fitted) for model, fitted in zip(models, by_model, strict=True)]


@partial(jax.jit, static_argnames="firsts")
def project_slice(
    frames: Float[Array, "frame voxel"] | np.ndarray,
    models: list[tuple[Array | np.ndarray, ...]],
    firsts: tuple[int, ...],
) -> list[tuple[Array, ...]]:
    """`_project` for each estimator, design and weights, from its first frame on."""
    return [
        _project(jnp.asarray(frames)[first : first + len(parts[2])], *map(jnp.asarray, parts))
        for first, parts in zip(firsts, models, strict=True)
    ]


def _project(
    frames: Float[Array, "frame voxel"],
    estimator: Float[Array, "term frame"],
    design: Float[Array, "frame term"],
    known: Float[Array, " frame"],
) -> tuple[Array, ...]:
    """Each voxel's harmonic terms, mean and squared residuals, and their unit."""
    # Changes from one known frame, in units of the peak, keep their digits and cannot overflow.
    frames = jnp.where(known[:, None] > 0, frames, 0)
    reference, unit = frames[jnp.argmax(known)], jnp.maximum(jnp.abs(frames).max(), _LEAST_UNIT)
    changes = known[:, None] * (frames - reference[None]) / unit
    terms = jnp.matmul(estimator, changes, precision="highest")
    misfit = jnp.square(changes - jnp.matmul(design, terms, precision="highest")).sum(axis=0)
    mean_drift = design[:, 2 * HARMONICS :].sum(axis=0) / jnp.maximum(known.sum(), 1)
    mean = reference + unit * jnp.matmul(mean_drift, terms[2 * HARMONICS :], precision="highest")
    return unit * terms[: 2 * HARMONICS].T, mean, misfit, jnp.full_like(misfit, unit)
