"""The transmit field B1 and the slice profile, from the stimulated echoes that they cause."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.interpolate import CubicSpline

from jmr.numerics import nnls
from jmr.numerics.compute.batching import map_blocks, widest_float
from jmr.numerics.compute.precision import product
from jmr.numerics.operators.smoothing import smooth_weighted
from jmr.relax.decomposition.matching import match_atoms
from jmr.relax.signals.spin_echo import SpinEchoTrain, pulse_profile
from jmr.scan.voxels import unmask
from jmr.settings.relax import B1Estimate

LOWEST_B1 = 0.45
_HIGHEST_B1 = 1.4
_TRIALS = 45
_NNLS_TRIALS = 8
_TIME_BANDWIDTHS = np.geomspace(2, 8, 7).tolist()  # below 2, the profile hardly changes its shape
_PROFILE_SAMPLE = 4096
_DECAYS = 5  # the shapes of decay that tissue is allowed, whatever its components

AtomsAt = Callable[[Float[np.ndarray, " b1"]], Float[np.ndarray, "b1 atom echo"]]


def estimate_b1(
    signals: Float[np.ndarray, "voxel echo"],
    atoms_at: AtomsAt,
    train: SpinEchoTrain,
    how: B1Estimate,
) -> Float[np.ndarray, " voxel"]:
    """The B1 under which each signal is nearest to a sum of decays, or with `match` to one decay.

    A refocusing angle above 180° looks like the one as far below, which is the one reported.
    """
    highest = _highest_b1(train)
    if how == "nnls":
        trials = np.linspace(LOWEST_B1, highest, _NNLS_TRIALS)
        misfits = [nnls(atoms.T, signals).residual_norm ** 2 for atoms in atoms_at(trials)]
        fine = np.linspace(LOWEST_B1, highest, 111)
        return fine[
            (np.transpose(misfits) @ CubicSpline(trials, np.eye(len(trials)))(fine).T).argmin(1)
        ]
    trials = np.linspace(LOWEST_B1, highest, _TRIALS)
    atoms = atoms_at(trials)
    if how == "match":
        return trials[match_atoms(signals, atoms.reshape(-1, atoms.shape[-1]))[0] // atoms.shape[1]]
    decays = _principal_decays(atoms)
    with widest_float():
        position = map_blocks(lambda block: _best_position(decays, block), signals)
    return np.interp(position, np.arange(_TRIALS), trials)


def estimate_time_bandwidth(
    signals: Float[np.ndarray, "voxel echo"],
    atoms_of: Callable[[SpinEchoTrain, np.ndarray], np.ndarray],
    train: SpinEchoTrain,
) -> float:
    """The sharpness of the slice under which sums of decays fit best, each at its own B1."""
    sample = signals[:: len(signals) // _PROFILE_SAMPLE + 1].astype(np.float64)
    misfits = []
    for sharpness in _TIME_BANDWIDTHS:
        trial = replace(train, time_bandwidth=sharpness)
        atoms = atoms_of(trial, np.linspace(LOWEST_B1, _highest_b1(trial), _TRIALS))
        explained = np.square(_principal_decays(atoms) @ sample.T).sum(axis=1).max(axis=0)
        misfits.append(np.log(np.square(sample).sum(axis=1) - explained + 1e-12).mean())
    fine = np.geomspace(_TIME_BANDWIDTHS[0], _TIME_BANDWIDTHS[-1], 200)
    return float(fine[CubicSpline(np.log(_TIME_BANDWIDTHS), misfits)(np.log(fine)).argmin()])


def _principal_decays(atoms: Float[np.ndarray, "b1 atom echo"]) -> Float[np.ndarray, "b1 _ echo"]:
    return np.linalg.svd(atoms, full_matrices=False)[2][:, : min(_DECAYS, atoms.shape[2] // 2)]


def _usual_angle_deg(train: SpinEchoTrain) -> float:
    return float(np.median(np.asarray(train.refocusing_deg)))


def _highest_b1(train: SpinEchoTrain) -> float:
    """That which refocuses best. Under a slice profile, the middle is then turned too far."""
    if train.refocusing_width is None:
        return min(180 / _usual_angle_deg(train), _HIGHEST_B1)
    trials = np.linspace(LOWEST_B1, _HIGHEST_B1, 200)
    return float(trials[max(_unrefocused_shares(train, trials).argmin(), 1)])


def _unrefocused_shares(train: SpinEchoTrain, b1: np.ndarray) -> Float[np.ndarray, " b1"]:
    excited, angles = map(np.asarray, _profiles(train, b1))
    angles = np.median(angles, axis=-1)
    return (excited * np.cos(angles / 2) ** 2).sum(axis=1) / excited.sum(axis=1)


_profiles = jax.jit(jax.vmap(pulse_profile, (None, 0)))


@jax.jit
def _best_position(
    decays: Float[Array, "trial decay echo"], signals: Float[Array, "voxel echo"]
) -> Float[Array, " voxel"]:
    """Where between the trials the decays explain most, by a parabola through the best three."""
    explained = (product(decays, signals.T[None]) ** 2).sum(axis=1)
    centre = jnp.clip(explained.argmax(axis=0), 1, len(explained) - 2)
    before, at, after = (jnp.take_along_axis(explained, centre[None] + k, 0)[0] for k in (-1, 0, 1))
    return centre + jnp.clip(
        (after - before) / (2 * jnp.maximum(2 * at - before - after, 1e-30)), -1, 1
    )


def smooth_b1(
    b1: Float[np.ndarray, " voxel"],
    signals: Float[np.ndarray, "voxel echo"],
    mask: Bool[np.ndarray, "x y z"],
    train: SpinEchoTrain,
    width_voxels: Float[np.ndarray, "3"],
) -> Float[np.ndarray, " voxel"]:
    """Smooth the share that a pulse fails to refocus, which unlike B1 has no fold at 180°."""
    half_angle = np.deg2rad(_usual_angle_deg(train)) / 2
    trials = np.linspace(LOWEST_B1, _highest_b1(train), 200)
    shares = None if train.refocusing_width is None else _unrefocused_shares(train, trials)
    share = np.cos(b1 * half_angle) ** 2 if shares is None else np.interp(b1, trials, shares)
    # A few bright voxels, such as vessels with flow, must not outvote their surroundings.
    energy = np.einsum("ve,ve->v", signals, signals)
    weights = unmask(np.clip(energy, 1e-20, max(np.quantile(energy, 0.8), 1e-20)), mask)
    share = smooth_weighted(unmask(share, mask), weights, width_voxels)[mask]
    if shares is not None:
        return np.interp(-share, -shares, trials)
    return np.maximum(np.arccos(np.sqrt(np.clip(share, 0, 1))) / half_angle, LOWEST_B1)
