"""The transmit field B1, from the stimulated echoes that it causes."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jmr.numerics.batching import map_blocks
from jmr.numerics.smoothing import smooth_weighted
from jmr.numerics.voxels import unmask
from jmr.relax.spin_echo import SpinEchoTrain, spin_echo_signals

_LOWEST_B1 = 0.45
_TRIALS = 16
_DECAYS = 5  # the shapes of decay that tissue is allowed, whatever its components


def estimate_b1(
    signals: Float[np.ndarray, "voxel echo"],
    mask: Bool[np.ndarray, "x y z"],
    train: SpinEchoTrain,
    t1_ms: float,
    smoothing_voxels: Float[np.ndarray, "3"],
) -> Float[np.ndarray, " voxel"]:
    """The B1 under which each signal is nearest to a sum of decays, smoothed over the mask.

    A refocusing angle above 180° looks like the one as far below, which is the one reported.
    """
    # Signals are linear in the share that a pulse fails to refocus, but flat in B1 at 180°.
    # Estimates of that share may be negative, so that noise averages out.
    nominal = np.deg2rad(float(np.asarray(train.refocusing_deg)))
    shares = np.linspace(0, np.cos(_LOWEST_B1 * nominal / 2) ** 2, _TRIALS)

    def b1_of(share: np.ndarray) -> np.ndarray:
        return 2 * np.arccos(np.sqrt(np.clip(share, 0, shares[-1]))) / nominal

    times_ms = np.asarray(train.echo_times_ms)
    t2_ms = np.geomspace(1.5 * times_ms[0], 8 * times_ms[-1], 32)
    atoms = spin_echo_signals(train, t2_ms, b1_of(shares)[:, None], t1_ms)
    decays = np.linalg.svd(atoms)[2][:, : min(_DECAYS, train.echoes // 2)]
    complements = (np.eye(train.echoes) - decays.mT @ decays).astype(np.float32)
    scale = np.abs(signals[:, 0]).mean() or 1
    position, precision = map_blocks(
        lambda block: _best_position(complements, (block / scale).astype(np.float32)), signals
    )
    share = position * shares[1]
    if smoothing_voxels.any():
        # A few bright voxels, such as vessels with flow, must not outvote their surroundings.
        precision = np.clip(precision, 1e-20, max(np.quantile(precision, 0.8), 1e-20))
        share = smooth_weighted(unmask(share, mask), unmask(precision, mask), smoothing_voxels)[
            mask
        ]
    return b1_of(share)


@jax.jit
def _best_position(
    complements: Float[Array, "trial echo echo"], signals: Float[Array, "voxel echo"]
) -> tuple[Float[Array, " voxel"], Float[Array, " voxel"]]:
    """Where between the trials the misfit is least, and its curvature there."""
    misses = jnp.matmul(complements, signals.T, precision="highest")
    misfit = (misses**2).sum(axis=1)
    centre = jnp.clip(misfit.argmin(axis=0), 1, len(misfit) - 2)
    before, at, after = (jnp.take_along_axis(misfit, centre[None] + k, 0)[0] for k in (-1, 0, 1))
    curvature = jnp.maximum(before - 2 * at + after, 1e-20)
    return centre + jnp.clip((before - after) / (2 * curvature), -2, 2), curvature
