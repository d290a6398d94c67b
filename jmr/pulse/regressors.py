"""The harmonics of a heartbeat, as regressors for a linear model."""

import numpy as np
from jaxtyping import Bool, Complex, Float

from jmr.pulse.heart.harmonics import HARMONICS
from jmr.pulse.heart.heartbeat import Heartbeat

REGRESSOR_NAMES = tuple(f"{wave}{h}" for h in range(1, HARMONICS + 1) for wave in ("cos", "sin"))


def slice_regressors(heartbeat: Heartbeat) -> Float[np.ndarray, "slice frame wave"]:
    """The cosine and the sine of each harmonic, about their means. Zero where not `known`."""
    return _in_pairs(_harmonics(heartbeat.gating_rad, heartbeat.known))


def frame_regressors(heartbeat: Heartbeat) -> Float[np.ndarray, "frame wave"]:
    """For programs that take one set for all slices: of each harmonic, the pair that fits best.

    The weights of a pair allow for a slice's delay, but not for changes of the rate within a frame.
    """
    harmonics = _harmonics(heartbeat.gating_rad, heartbeat.known).transpose(2, 0, 1)
    weights = np.linalg.svd(harmonics, full_matrices=False)[0][..., 0]
    # A singular vector's angle is arbitrary. That of the strongest slice is the same everywhere.
    strongest = np.take_along_axis(weights, np.abs(weights).argmax(axis=1)[:, None], axis=1)
    weights = weights.conj() * np.exp(1j * np.angle(strongest)) / np.sqrt(weights.shape[1])
    return _in_pairs(np.einsum("hs,hsf->fh", weights, harmonics))


def _harmonics(
    phase_rad: Float[np.ndarray, "slice frame"], known: Bool[np.ndarray, "slice frame"]
) -> Complex[np.ndarray, "slice frame harmonic"]:
    angles = np.where(known, phase_rad, 0)[..., None] * np.arange(1, HARMONICS + 1)
    weights = known[..., None]
    waves = np.exp(1j * angles) * weights
    frames = np.maximum(weights.sum(axis=1, keepdims=True), 1)
    return waves - weights * waves.sum(axis=1, keepdims=True) / frames


def _in_pairs(
    harmonics: Complex[np.ndarray, "*shape harmonic"],
) -> Float[np.ndarray, "*shape wave"]:
    pairs = np.stack([np.real(harmonics), np.imag(harmonics)], axis=-1)
    return pairs.reshape(*harmonics.shape[:-1], -1)
