"""The transmit field B1 and the slice profile, from the stimulated echoes that they cause."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float

from jmr.numerics import nnls
from jmr.numerics.compute.batching import map_blocks, widest_float
from jmr.numerics.compute.precision import product
from jmr.numerics.operators.local_sums import Window
from jmr.numerics.operators.smoothing import smooth_weighted
from jmr.relax.decomposition.matching import match_atoms
from jmr.relax.signals.spin_echo import SpinEchoTrain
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
    Under a slice profile the two differ, but by so little that it takes `local_trains` to tell.
    """
    highest = _highest_b1(train)
    if how == "nnls":
        trials = np.linspace(LOWEST_B1, highest, _NNLS_TRIALS)
        misfits = [nnls(atoms.T, signals).residual_norm ** 2 for atoms in atoms_at(trials)]
        fine = np.linspace(LOWEST_B1, highest, 111)
        return fine[
            (
                np.transpose(misfits)
                @ scipy.interpolate.CubicSpline(trials, np.eye(len(trials)))(fine).T
            ).argmin(1)
        ]
    trials = np.linspace(LOWEST_B1, highest, _TRIALS)
    atoms = atoms_at(trials)
    if how == "match":
        return trials[match_atoms(signals, atoms.reshape(-1, atoms.shape[-1]))[0] // atoms.shape[1]]
    decays = _principal_decays(atoms)
    with widest_float():
        position = map_blocks(lambda block: _best_position(decays, block), signals)
    return np.interp(position, np.arange(_TRIALS), trials)


def local_trains(
    signals: Float[np.ndarray, "voxel echo"],
    mask: Bool[np.ndarray, "x y z"],
    width_voxels: Float[np.ndarray, "3"],
) -> Float[np.ndarray, "voxel echo"]:
    """The mean around each voxel. It is a sum of decays under the same pulses, with less noise."""
    if not width_voxels.any():
        return signals
    # A few bright voxels, such as vessels with flow, must not outvote their surroundings.
    norms = np.linalg.norm(signals, axis=1)
    weights = 1 / np.maximum(norms, max(np.quantile(norms, 0.8), 1e-20))
    window = Window.within(mask, width_voxels)
    return (window.sums(weights * signals.T) / window.sums(weights[None])).T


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
        atoms = atoms_of(trial, np.linspace(LOWEST_B1, _HIGHEST_B1, _TRIALS))
        explained = np.square(_principal_decays(atoms) @ sample.T).sum(axis=1).max(axis=0)
        misfits.append(np.log(np.square(sample).sum(axis=1) - explained + 1e-12).mean())
    fine = np.geomspace(_TIME_BANDWIDTHS[0], _TIME_BANDWIDTHS[-1], 200)
    return float(
        fine[
            scipy.interpolate.CubicSpline(np.log(_TIME_BANDWIDTHS), misfits)(np.log(fine)).argmin()
        ]
    )


def _principal_decays(atoms: Float[np.ndarray, "b1 atom echo"]) -> Float[np.ndarray, "b1 _ echo"]:
    return np.linalg.svd(atoms, full_matrices=False)[2][:, : min(_DECAYS, atoms.shape[2] // 2)]


def _usual_angle_deg(train: SpinEchoTrain) -> float:
    return float(np.median(np.asarray(train.refocusing_deg)))


def _highest_b1(train: SpinEchoTrain) -> float:
    if train.refocusing_width is not None:
        return _HIGHEST_B1
    return min(180 / _usual_angle_deg(train), _HIGHEST_B1)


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
    share = np.cos(b1 * half_angle) ** 2
    # A few bright voxels, such as vessels with flow, must not outvote their surroundings.
    energy = np.einsum("ve,ve->v", signals, signals)
    weights = unmask(np.clip(energy, 1e-20, max(np.quantile(energy, 0.8), 1e-20)), mask)
    share = smooth_weighted(unmask(share, mask), weights, width_voxels)[mask]
    return np.maximum(np.arccos(np.sqrt(np.clip(share, 0, 1))) / half_angle, LOWEST_B1)
