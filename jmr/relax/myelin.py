"""Myelin water from a multi-echo spin-echo scan."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jmr.errors import InputError, warn
from jmr.numerics import Convergence, Progress
from jmr.numerics.least_squares import group_blocks
from jmr.numerics.smoothing import smooth_weighted
from jmr.numerics.solution import silent
from jmr.numerics.voxels import unmask, usable_voxels
from jmr.relax.decomposition import Problem
from jmr.relax.joint import spijn
from jmr.relax.pooling import CommonFrame, pool
from jmr.relax.spin_echo import SpinEchoTrain, spin_echo_signals
from jmr.relax.transmit import estimate_b1
from jmr.settings.relax import MyelinSettings

_FEWEST_ECHOES = 8
_B1_STEP = 0.005
_NOISE_SMOOTHING_VOXELS = np.full(3, 3.0)


@dataclass(frozen=True, kw_only=True)
class MyelinFit(Convergence):
    """Maps, zero outside `mask`. Fractions and B1 are ratios, not percent."""

    mask: Bool[np.ndarray, "x y z"]
    myelin_fraction: Float[np.ndarray, "x y z"]
    b1: Float[np.ndarray, "x y z"]
    components: Float[np.ndarray, "x y z component"]
    """Each component's magnetisation, in the scan's units."""
    component_t2_ms: Float[np.ndarray, " component"]
    residual: Float[np.ndarray, "x y z"]
    """‖measured − fitted‖ / ‖measured‖."""
    sparsity: float | None


def fit_myelin(
    series: np.ndarray,
    train: SpinEchoTrain,
    settings: MyelinSettings | None = None,
    *,
    mask: np.ndarray | None = None,
    voxel_size_mm: tuple[float, ...] | np.ndarray = (1.0, 1.0, 1.0),
    b1: np.ndarray | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> MyelinFit:
    """Split each voxel's echo train into decays, and report the share of those with a short T2.

    `series` is (x, y, z, echo). `b1` is a map of ratios, and is estimated if absent.
    """
    settings = settings or MyelinSettings()
    mask = usable_voxels(series, mask)
    if series.shape[3] != train.echoes:
        raise InputError(f"The series has {series.shape[3]} echoes, but the train {train.echoes}.")
    if train.echoes < _FEWEST_ECHOES:
        raise InputError(
            f"The series has {train.echoes} echoes. "
            f"Telling components apart needs at least {_FEWEST_ECHOES}."
        )
    t2_ms = np.geomspace(*settings.t2_range_ms, settings.t2_count)
    if t2_ms[0] > settings.cutoff_ms:
        warn(f"No T2 in the dictionary is below the cutoff of {settings.cutoff_ms:g} ms.")
    signals = series[mask].astype(np.float32, copy=False)
    scale = float(np.abs(signals).max())
    signals /= scale

    progress("Estimating B1", 0, 1)
    smoothing_voxels = settings.b1_smoothing_mm / np.asarray(voxel_size_mm)
    voxel_b1 = (
        estimate_b1(signals, mask, train, settings.t1_ms, smoothing_voxels)
        if b1 is None
        else b1[mask]
    )
    levels, group = np.unique(np.rint(voxel_b1 / _B1_STEP), return_inverse=True)
    dictionary = spin_echo_signals(train, t2_ms, _B1_STEP * levels[:, None], settings.t1_ms)

    problem = Problem.of(signals, dictionary, group)
    if settings.method == "nnls":
        fit = problem.decomposition(problem.solve(progress=progress)[0])
    elif settings.method == "spijn":
        fit = spijn(
            signals, dictionary, settings.sparsity, group=group, seed=seed, progress=progress
        )
    else:
        frame = CommonFrame.of(dictionary, group)
        variance = unmask(frame.noise_variance(signals), mask)
        variance = smooth_weighted(np.log(variance + 1e-16), mask * 1.0, _NOISE_SMOOTHING_VOXELS)
        noise = np.exp(variance[mask] / 2).astype(np.float32)
        pooled = pool(
            frame, frame.features(signals), noise, bool(signals.min() >= 0), seed, progress
        )
        fit = spijn(
            pooled.denoised,
            frame.atoms,
            settings.sparsity,
            noise=pooled.noise,
            denoised=True,
            seed=seed,
            progress=progress,
        )

    used = fit.used_atoms
    weights = fit.sparse_weights[:, used].astype(np.float32).toarray()
    misfit = np.empty(len(signals))
    for members in group_blocks(group, 8192):
        predicted = weights[members] @ dictionary[group[members[0]], used]
        misfit[members] = np.linalg.norm(signals[members] - predicted, axis=1)
    myelin = weights[:, t2_ms[used] <= settings.cutoff_ms].sum(axis=1)
    return MyelinFit(
        mask=mask,
        myelin_fraction=unmask(myelin / np.maximum(weights.sum(axis=1), 1e-30), mask),
        b1=unmask(voxel_b1, mask),
        components=unmask(scale * weights, mask),
        component_t2_ms=t2_ms[used],
        residual=unmask(misfit / problem.signal_norms, mask),
        sparsity=fit.sparsity,
        status=fit.status,
        history=fit.history,
    )
