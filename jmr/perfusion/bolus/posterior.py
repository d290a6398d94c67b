"""The default deconvolution: each curve's posterior over a dictionary of residues and delays.

A curve is a blood volume times an atom, plus an offset for the error of its baseline, plus perhaps
a leak. These three enter linearly and are solved for. The noise is what the best atom leaves.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize

from jmr.numerics.compute import block_sizes
from jmr.numerics.compute.batching import map_blocks, map_threads
from jmr.numerics.compute.precision import product, single
from jmr.perfusion.bolus.residues import SHAPES, TRANSIT_TIMES_S, Residues
from jmr.perfusion.sampling import slices_by_time

_LEAK_LOG_ODDS = -6.0
"""A leak must stand about 3.5 deviations above the noise, or it would blur every long MTT."""
_INPUT_ERROR = 5e-4
"""Of a curve's sum of squares, added to its noise variance. No input is exact, and the finest
differences between atoms would otherwise follow the input's errors."""
_BLENDED = 6
_SHAPE_SAMPLE = 2048
_GRID_VARIANCE = np.log(TRANSIT_TIMES_S[1] / TRANSIT_TIMES_S[0]) ** 2 / 12
_MEANS = ("one", "delay_s", "ttp_s", "volume", "leak")
_WITH_SPREAD = ("log_mtt", "tmax_s", "log_volume", "log_flow")


class _Dictionary(eqx.Module):
    """For one time within the frame. The first axis is without a leak, and with one."""

    nuisances: Float[Array, "2 frame frame"]
    """Projections that remove the offset, and the leak."""
    atoms: Float[Array, "2 atom frame"]
    """So projected, and of unit length."""
    mimics: Float[Array, "mimic frame"]
    """What a voxel without tracer may do: a step at any frame, or a drift. Of unit length."""
    leak_reader: Float[Array, " frame"]
    """Gives the leak of what an atom leaves of a curve."""
    properties: Float[Array, "2 property atom"]
    """What is averaged over the atoms: `_MEANS`, `_WITH_SPREAD`, their squares, and the shapes."""


def posterior_maps(
    curves: Float[np.ndarray, "voxel frame"],
    residues: Residues,
    times_s: Float[np.ndarray, " frame"],
    offsets_s: Float[np.ndarray, " voxel"],
    may_leak: bool,
) -> dict[str, np.ndarray]:
    """Posterior means and deviations, by the names that `posterior_block` gives them.

    The prior on the residue's shape is learnt from a sample of the curves.
    """
    leak_odds = np.array([0, _LEAK_LOG_ODDS if may_leak else -np.inf])
    dictionaries = {own_s: _dictionary(residues, times_s + own_s) for own_s in np.unique(offsets_s)}

    def fit(curves: np.ndarray, offsets_s: np.ndarray, shares: np.ndarray) -> dict[str, np.ndarray]:
        by_shape = np.log(shares)[np.searchsorted(SHAPES, residues.shape)]
        log_prior = single(np.add.outer(leak_odds, (residues.log_prior + by_shape).ravel()))

        def fit_slices(own: tuple[float, np.ndarray]) -> dict[str, np.ndarray]:
            time_s, voxels = own
            kernel = partial(posterior_block, dictionaries[time_s], log_prior)
            return map_blocks(kernel, curves[voxels], block=block_sizes.CURVES)

        slices = slices_by_time(offsets_s)
        parts = list(map_threads(fit_slices, slices, large=True))
        order = np.argsort(np.concatenate([voxels for _, voxels in slices]))
        return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}

    sample = slice(None, None, len(curves) // _SHAPE_SAMPLE + 1)
    evidence = fit(curves[sample], offsets_s[sample], np.ones(len(SHAPES)))["shapes"]
    return fit(curves, offsets_s, _shape_shares(evidence))


def least_misfit(
    curve: Float[np.ndarray, " frame"], residues: Residues, times_s: Float[np.ndarray, " frame"]
) -> float:
    """What the best atoms, an offset and a leak leave of one curve, relative to it.

    A blend of the few best fills the gaps in their grid.
    """
    dictionary = _dictionary(residues, times_s)
    projected = np.asarray(dictionary.nuisances)[1] @ curve
    atoms = np.asarray(dictionary.atoms)[1]
    _, left = optimize.nnls(atoms[np.argsort(atoms @ projected)[-_BLENDED:]].T, projected)
    return float(left / (np.linalg.norm(projected) + 1e-300))


def _shape_shares(evidence: Float[np.ndarray, "voxel shape"]) -> Float[np.ndarray, " shape"]:
    """How common each shape is in this scan, by expectation and maximisation."""
    shares, pretended = np.ones(len(SHAPES)), 1 + 0.01 * len(evidence)  # none is ruled out
    for _ in range(50):
        weights = evidence * shares
        shares = (weights / weights.sum(axis=1, keepdims=True)).sum(axis=0) + pretended
    return shares / shares.sum()


def _dictionary(residues: Residues, times_s: np.ndarray) -> _Dictionary:
    curves, leak = residues.curves(times_s), residues.leak(times_s)
    without_offset = np.eye(len(times_s)) - 1 / len(times_s)
    leak = without_offset @ leak
    reader = leak / (leak @ leak + 1e-300)
    nuisances = np.stack([without_offset, without_offset - np.outer(leak, reader)])
    atoms = curves @ nuisances
    # An atom whose bolus would come after the last frame has no length to speak of.
    lengths = np.linalg.norm(atoms, axis=-1)
    lengths = np.maximum(lengths, 0.02 * lengths.max() + 1e-30)

    def of_atoms(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, residues.log_prior.shape).ravel()

    # Volumes, flows and leaks are those of a curve that matches the atom by one.
    named = {
        "one": 1.0,
        "delay_s": of_atoms(residues.delay_s),
        "ttp_s": of_atoms(residues.ttp_s),
        "volume": 1 / lengths,
        "leak": curves @ reader / lengths,
        "log_mtt": of_atoms(np.log(residues.mtt_s)),
        "tmax_s": of_atoms(residues.tmax_s),
        "log_volume": -np.log(lengths),
        "log_flow": -np.log(lengths * of_atoms(residues.mtt_s)),
    }
    rows = [named[name] for name in _MEANS + _WITH_SPREAD]
    rows += [np.square(named[name]) for name in _WITH_SPREAD]
    rows += [of_atoms(residues.shape == shape) for shape in SHAPES]
    properties = np.stack(np.broadcast_arrays(*rows), axis=1)
    mimics = np.vstack([1 - np.tri(len(times_s))[:-1], times_s]) @ without_offset
    mimics /= np.linalg.norm(mimics, axis=1, keepdims=True)
    parts = (nuisances, atoms / lengths[..., None], mimics, reader, properties)
    return _Dictionary(*map(single, parts))


@jax.jit
def posterior_block(
    dictionary: _Dictionary,
    log_prior: Float[Array, "2 atom"],
    curves: Float[Array | np.ndarray, "voxel frame"],
) -> dict[str, Array]:
    """Volumes are fractions, and the `_spread`s are deviations relative to their values.

    The `significance` is by how many deviations of the noise a bolus fits better than any mimic.
    """
    projected = product(dictionary.nuisances, jnp.asarray(curves).T[None])
    squares = (projected**2).sum(axis=1)
    matches = product(dictionary.atoms, projected)
    best = jnp.maximum(matches.max(axis=1), 0)
    least = jnp.where(jnp.isfinite(log_prior[:, :1]), squares - best**2, jnp.inf).min(axis=0)
    freedom = max(curves.shape[1] - 5, 1)
    variance = jnp.maximum(least, 0) / freedom + _INPUT_ERROR * squares[0] + 1e-30
    excess = (squares - least[None])[:, None] - jnp.maximum(matches, 0) ** 2
    weights = jnp.exp(log_prior[..., None] - jnp.maximum(excess, 0) * (0.5 / variance)[None, None])

    names = [*_MEANS, *_WITH_SPREAD, *(f"{name}²" for name in _WITH_SPREAD)]
    sums = product(dictionary.properties, weights)
    sums /= sums[:, :1].sum(axis=0, keepdims=True)
    share = dict(zip(names, sums.swapaxes(0, 1), strict=False))
    mean = {name: values.sum(axis=0) for name, values in share.items()}

    def variance_of(name: str) -> Array:
        return jnp.maximum(mean[f"{name}²"] - mean[name] ** 2, 0)

    # Every atom of any weight matches almost as well as the best one does.
    noise_share = variance / jnp.maximum(best.max(axis=0) ** 2, variance)
    without_tracer = squares[0] - (product(dictionary.mimics, projected[0]) ** 2).max(axis=0)
    own_leak = share["one"][1] * product(curves, dictionary.leak_reader)
    return {
        "volume": (best * share["volume"]).sum(axis=0),
        "mtt_s": jnp.exp(mean["log_mtt"]),
        "delay_s": mean["delay_s"],
        "tmax_s": mean["tmax_s"],
        "ttp_s": mean["ttp_s"],
        "leak_per_s": own_leak - best[1] * share["leak"][1],
        "volume_spread": jnp.sqrt(variance_of("log_volume") + noise_share),
        "flow_spread": jnp.sqrt(variance_of("log_flow") + noise_share + _GRID_VARIANCE),
        "mtt_spread": jnp.sqrt(variance_of("log_mtt") + _GRID_VARIANCE),
        "significance": jnp.sqrt(jnp.maximum(without_tracer - least, 0) / variance),
        "tmax_sd_s": jnp.sqrt(variance_of("tmax_s")),
        "shapes": sums[:, len(names) :].sum(axis=0).T,
    }
