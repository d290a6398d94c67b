"""The slowness of the pulse along a vessel, from the slope of its phase.

Harmonic h of a wave with slowness p is aᵥ·exp(i(α − h·ω·p·s)) at the distance s. The amplitude aᵥ
is real and free in each voxel, and may be negative: some voxels darken with the pulse.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float
from scipy import special

_FRAMES_PER_BLOCK = 5
_PARTS = 10
_LEAST_COHERENCE = 0.5
_USABLE_OVERTONE = 6.0


@dataclass(frozen=True)
class SegmentSignal:
    """A segment's voxels. `influence` is what each frame's residual adds to a harmonic."""

    voxel_mm: float
    distance_mm: Float[np.ndarray, " voxel"]
    harmonics: Complex[np.ndarray, "voxel harmonic"]
    variance: Float[np.ndarray, "voxel harmonic"]
    influence: Complex[np.ndarray, "voxel harmonic frame"]
    gating_errors: Float[np.ndarray, "voxel source"]
    """What independent errors of the heart's phase add to each voxel's, in radians."""


@dataclass(frozen=True)
class _Slope:
    radians_per_mm: float
    errors: np.ndarray
    """What each block of frames, and each error of the gating, adds to the estimate."""
    scatter: float
    """The standard error that the scatter between parts of the segment implies."""
    coherence: float
    """The share of the pulsation that follows the fitted phase."""
    log_likelihood: float
    curvature: float


@dataclass(frozen=True)
class Slowness:
    """Positive if the pulse runs the way that the distance grows."""

    s_mm: float
    half_width_s_mm: float
    """Of the 95 % interval."""
    recorded_half_width_s_mm: float
    """What it would be without the errors of a self-gated phase."""
    log_likelihood: float
    """Up to a constant, were the voxels' errors independent."""
    overdispersion: float
    """How many times the variance exceeds that of independent errors."""


def fit_slowness(segment: SegmentSignal, radians_per_s: float) -> Slowness:
    """By maximum likelihood, from the first harmonic and any strong overtones.

    The error is summed over voxels before it is squared, so noise that they share counts in full.
    If the phase strays further from a straight line than that explains, the interval widens;
    if it hardly follows one, the interval is infinite.
    """
    first = _phase_slope(segment, 0, _coarse_slope(segment))
    if first.coherence < _LEAST_COHERENCE:
        return Slowness(0.0, np.inf, np.inf, -np.inf, 1.0)
    strength = np.mean(np.abs(segment.harmonics) ** 2 / segment.variance, axis=0)
    slopes = {1: first} | {
        index + 1: _phase_slope(segment, index, (index + 1) * first.radians_per_mm)
        for index in range(1, len(strength))
        if strength[index] > _USABLE_OVERTONE
    }
    estimates = np.array([slope.radians_per_mm / order for order, slope in slopes.items()])
    errors = np.array([slope.errors / order for order, slope in slopes.items()])
    weights = 1 / np.sum(errors**2, axis=1)
    weights /= weights.sum()
    widening = max(1, first.scatter / float(np.linalg.norm(first.errors)))
    pooled = widening * weights @ errors / radians_per_s
    return Slowness(
        s_mm=float(weights @ estimates) / radians_per_s,
        half_width_s_mm=half_width_95(pooled),
        recorded_half_width_s_mm=half_width_95(
            pooled[: len(pooled) - segment.gating_errors.shape[1]]
        ),
        log_likelihood=sum(slope.log_likelihood for slope in slopes.values()),
        overdispersion=max(float(widening**2 * np.sum(first.errors**2) * first.curvature), 1.0),
    )


def block_sums(by_frame: Float[np.ndarray, "... frame"]) -> Float[np.ndarray, "... block"]:
    """Errors of neighbouring frames go together. Those of blocks are taken to be independent."""
    return np.add.reduceat(by_frame, np.arange(0, by_frame.shape[-1], _FRAMES_PER_BLOCK), axis=-1)


def half_width_95(errors: Float[np.ndarray, " source"]) -> float:
    """Of the interval of an estimate to which independent sources added these errors."""
    return float(special.stdtrit(len(errors) - 1, 0.975) * np.linalg.norm(errors))


def _coarse_slope(segment: SegmentSignal) -> float:
    """The best of a grid. Squaring the harmonic removes the sign of its amplitude."""
    steps = int(5 * np.ptp(segment.distance_mm) / segment.voxel_mm) + 1
    slopes = np.arange(-steps, steps + 1) / (steps * segment.voxel_mm)  # up to a radian per voxel
    squares = segment.harmonics[:, 0] ** 2 / segment.variance[:, 0]
    agreement = np.abs(np.exp(2j * np.outer(slopes, segment.distance_mm)) @ squares)
    return float(slopes[agreement.argmax()])


def _phase_slope(segment: SegmentSignal, index: int, slope: float) -> _Slope:
    """Maximum likelihood by Newton's steps, in units of each voxel's noise."""
    deviation = np.sqrt(segment.variance[:, index])
    harmonic = segment.harmonics[:, index] / deviation
    power = np.abs(harmonic) ** 2
    place_mm = segment.distance_mm - np.average(segment.distance_mm, weights=power)
    information = np.maximum(power - 2, 0.1 * power) @ place_mm**2

    def turn(slope: float) -> np.ndarray:
        unwind = np.exp(1j * slope * place_mm)
        return unwind * np.exp(-0.5j * np.angle(np.sum(np.square(harmonic * unwind))))

    for _ in range(8):
        turned = harmonic * turn(slope)
        slope -= float((turned.real * turned.imag) @ place_mm / information)
    turned = harmonic * turn(slope)
    # Noise and a phase that strays both flatten the likelihood.
    curvature = max((turned.real**2 - turned.imag**2) @ place_mm**2, 1e-6 * information)

    levers = turned.real * place_mm / curvature * turn(slope) / deviation
    by_frame = (levers @ segment.influence[:, index]).imag
    by_source = (index + 1) * (turned.real**2 * place_mm / curvature) @ segment.gating_errors
    errors = np.append(block_sums(by_frame), by_source)
    part = np.digitize(place_mm, np.linspace(place_mm.min(), place_mm.max(), _PARTS + 1)[1:-1])
    energy = np.bincount(part, turned.real**2)
    strays = np.bincount(part, turned.real * turned.imag)[energy > 0] ** 2 / energy[energy > 0]
    variance = strays.sum() / max(len(strays) - 2, 1) * (turned.real**2 @ place_mm**2)
    coherence = np.sum(turned.real**2 - turned.imag**2) / np.sum(power - 2)
    return _Slope(
        radians_per_mm=slope,
        errors=errors,
        scatter=float(np.sqrt(variance) / curvature),
        coherence=float(coherence),
        log_likelihood=-float(np.sum(turned.imag**2)) / 2,
        curvature=float(curvature),
    )
