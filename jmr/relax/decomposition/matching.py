"""One atom per voxel, and what follows from it: the signal's phase, and segments of like voxels."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jmr.numerics.compute import block_sizes
from jmr.numerics.compute.batching import map_blocks, widest_float
from jmr.numerics.compute.precision import product
from jmr.numerics.solvers.least_squares import group_blocks, unit_norm


def match_atoms(
    signals: Inexact[np.ndarray, "voxel time"],
    dictionary: Float[np.ndarray, "*group atom time"],
    group: Int[np.ndarray, " voxel"] | None = None,
) -> tuple[Int[np.ndarray, " voxel"], Inexact[np.ndarray, " voxel"]]:
    """The atom most nearly parallel to each signal, and the factor (with its phase) between them.

    With a stack of dictionaries, `group` says which one each voxel uses.
    """
    stack = dictionary.reshape(-1, *dictionary.shape[-2:])
    group = np.zeros(len(signals), int) if group is None else group
    best = np.zeros(len(signals), int)
    # Neighbouring atoms can be closer than float32 can tell.
    with widest_float():
        for members in group_blocks(group, len(group)):
            units = jnp.asarray(unit_norm(stack[group[members[0]]].astype(np.float64))[0])
            own = signals[members]
            parts = (np.real(own), np.imag(own))[: 1 + np.iscomplexobj(signals)]
            best[members] = map_blocks(
                lambda *b, u=units: _most_parallel(u, b), *parts, block=block_sizes.MATCHES
            )
    atoms = stack[group, best]
    return best, (atoms * signals).sum(axis=1) / np.maximum(np.square(atoms).sum(axis=1), 1e-30)


@jax.jit
def _most_parallel(units: Array, parts: tuple[Array, ...]) -> Array:
    energy = sum(product(part, units.T) ** 2 for part in parts)
    return jnp.argmax(energy, axis=1)


def to_real(
    signals: Inexact[np.ndarray, "voxel time"], reference: Float[np.ndarray, "#voxel time"]
) -> Float[np.ndarray, "voxel time"]:
    """Turn each signal onto the real axis, on the side where it resembles `reference`.

    Squaring doubles the phase and so merges the two signs; the angle is ½·arg Σx².
    """
    turned = (
        signals * np.exp(-0.5j * np.angle(np.square(signals).sum(axis=1, keepdims=True)))
    ).real
    return np.where((turned * reference).sum(axis=1, keepdims=True) < 0, -turned, turned)


def segment(
    signals: Float[np.ndarray, "voxel time"], dictionary: Float[np.ndarray, "atom time"], count: int
) -> Int[np.ndarray, " voxel"]:
    """Label each voxel by the nearest of `count` atoms, which are often matched and unalike."""
    popularity = np.bincount(match_atoms(signals, dictionary)[0], minlength=len(dictionary))
    units = unit_norm(dictionary)[0]
    chosen = [popularity.argmax()]
    while len(chosen) < count:
        chosen.append((popularity * (1 - np.abs(units @ units[chosen].T).max(axis=1))).argmax())
    return np.abs(signals @ units[chosen].T).argmax(axis=1)
