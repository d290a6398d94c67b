"""Myelin water from a multi-echo spin-echo scan."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array

from jmr.errors import InputError
from jmr.numerics import Progress
from jmr.numerics.compute import block_sizes
from jmr.numerics.compute.batching import meanwhile
from jmr.numerics.solution import silent
from jmr.numerics.solvers.least_squares import group_blocks
from jmr.relax.decomposition.components import list_components, summed_components
from jmr.relax.decomposition.methods import decompose
from jmr.relax.myelin import checks
from jmr.relax.myelin.expectation import kept_echoes
from jmr.relax.myelin.lobes.fit import fit_lobes
from jmr.relax.myelin.lobes.prior import MyelinPrior
from jmr.relax.myelin.pooled.fit import fit_pooled
from jmr.relax.myelin.spectra import Decays, Spectra, fraction
from jmr.relax.myelin.transmit import (
    estimate_b1,
    estimate_time_bandwidth,
    local_trains,
    smooth_b1,
)
from jmr.relax.signals.spin_echo import SpinEchoTrain, spin_echo_signals
from jmr.scan.checks import CheckedFit, announced
from jmr.scan.residuals import outlying, residual_checks
from jmr.scan.voxels import listed, unmask, usable_voxels
from jmr.settings.relax import JOINT_METHODS, MyelinSettings

_B1_STEP = 0.005
_SAMPLE = 4096
_EXAMPLE_QUANTILES = (0.1, 0.5, 0.9)


@dataclass(frozen=True)
class ExampleDecay:
    """One voxel's echo train and its fit, in the scan's units."""

    voxel: tuple[int, ...]
    times_ms: Float[np.ndarray, " echo"]
    measured: Float[np.ndarray, " echo"]
    fitted: Float[np.ndarray, " echo"]


@dataclass(frozen=True, kw_only=True)
class MyelinFit(CheckedFit):
    """Maps, zero outside `mask`. Fractions and B1 are ratios, not percent."""

    mask: Bool[np.ndarray, "x y z"]
    myelin_fraction: Float[np.ndarray, "x y z"]
    myelin_fraction_deviation: Float[np.ndarray, "x y z"] | None
    """The 95 % interval is 1.96 of these to each side. Only `lobes` and `pooled` have it."""
    myelin_t2_ms: Float[np.ndarray, "x y z"]
    ie_fraction: Float[np.ndarray, "x y z"]
    """Of the intra- and extracellular water."""
    ie_t2_ms: Float[np.ndarray, "x y z"]
    b1: Float[np.ndarray, "x y z"]
    components: Float[np.ndarray, "x y z component"]
    """Each component's magnetisation, in the scan's units."""
    component_t2_ms: Float[np.ndarray, " component"]
    spectra: csr_array
    """A row for each voxel of the mask, and a column for each of `t2_ms`."""
    t2_ms: Float[np.ndarray, " atom"]
    residual: Float[np.ndarray, "x y z"]
    """‖measured − fitted‖ / ‖measured‖."""
    sparsity: float | None
    time_bandwidth: float | None = None
    """Of the slice profile, as given or estimated."""
    examples: tuple[ExampleDecay, ...] = ()
    """Voxels with a low, a middling and a high myelin fraction."""
    outliers: Bool[np.ndarray, "x y z"] | None = None
    """Voxels that the model does not explain. `fit_myelin` always gives them."""


def fit_myelin(
    series: np.ndarray,
    train: SpinEchoTrain,
    settings: MyelinSettings | None = None,
    *,
    mask: np.ndarray | None = None,
    voxel_size_mm: tuple[float, ...] | np.ndarray = (1.0, 1.0, 1.0),
    b1: np.ndarray | None = None,
    prior: MyelinPrior | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> MyelinFit:
    """Split each voxel's echo train into decays, and report the share of those with a short T2.

    `series` is (x, y, z, echo). `b1` is a map of ratios, and is estimated if absent. `prior`
    is for the method `lobes`, and by default suits a living brain or cord.
    """
    settings = settings or MyelinSettings()
    if prior is not None and settings.method != "lobes":
        raise InputError(f"The method {settings.method} takes no prior. Drop it, or use lobes.")
    echoes = kept_echoes(series, train, settings)
    series = series[..., echoes] if settings.drop_echoes else series
    mask = usable_voxels(series, mask)
    signals = listed(series, mask)
    signals /= (scale := float(max(signals.max(), -signals.min())))
    times_ms, size_mm = np.asarray(train.echo_times_ms), np.asarray(voxel_size_mm, float)
    t2_ms = np.geomspace(*settings.t2_range_ms, settings.t2_count)
    myelin, ie = windows = _windows(t2_ms, settings)

    coarse_ms = np.geomspace(1.5 * times_ms[0], 8 * times_ms[-1], 32)

    def atoms_of(train: SpinEchoTrain, b1: np.ndarray, t2_ms: np.ndarray = coarse_ms) -> np.ndarray:
        trains = spin_echo_signals(train, t2_ms, b1[:, None], settings.t1_ms, settings.model)
        return trains[..., echoes]

    selective = train.refocusing_width is not None
    smoothing_voxels = settings.b1_smoothing_mm / size_mm
    for_pulses = local_trains(signals, mask, smoothing_voxels) if selective else signals
    if selective and train.time_bandwidth is None:
        progress("Estimating the slice profile", 0, 1)
        train = replace(train, time_bandwidth=estimate_time_bandwidth(for_pulses, atoms_of, train))
    b1_checks = []
    if settings.model == "exponential":
        voxel_b1 = np.ones(len(signals))
    elif b1 is not None:
        voxel_b1 = b1[mask]
    else:
        progress("Estimating B1", 0, 1)
        grid_ms = t2_ms if settings.b1_estimate == "match" else coarse_ms
        atoms_at = functools.partial(atoms_of, train, t2_ms=grid_ms)
        voxel_b1 = estimate_b1(for_pulses, atoms_at, train, settings.b1_estimate)
        if settings.b1_smoothing_mm and not selective:
            voxel_b1 = smooth_b1(voxel_b1, signals, mask, train, smoothing_voxels)
        b1_checks.append(checks.b1_check(voxel_b1))
    levels, level = np.unique(np.rint(voxel_b1 / _B1_STEP), return_inverse=True)
    decays = Decays(
        signals=signals,
        mask=mask,
        voxel_size_mm=size_mm,
        level=level,
        dictionary=lambda t2_ms: atoms_of(train, _B1_STEP * levels, t2_ms),
    )
    if settings.method == "lobes":
        fit = fit_lobes(decays, t2_ms, windows, settings, prior or MyelinPrior(), progress)
    else:
        fit = _fit_atoms(decays, t2_ms, myelin, settings, seed, progress)

    norms = meanwhile(_residual_and_signal_norms, decays, fit)
    weights, deviation = fit.weights, fit.fraction_deviation
    myelin_fraction, pools = fraction(weights, myelin), np.where(myelin, 0, 2 - ie)
    as_components = summed_components if settings.method == "lobes" else list_components
    components, component_ms = as_components(weights, t2_ms[:, None], pools)
    sample = np.arange(0, len(signals), len(signals) // _SAMPLE + 1)
    measured, fitted, places = signals[sample], fit.fitted(sample, level), np.argwhere(mask)[sample]
    examples = [
        ExampleDecay(
            tuple(places[at].tolist()), times_ms[echoes], scale * measured[at], scale * fitted[at]
        )
        for at in _typical_voxels(measured, myelin_fraction[sample])
    ]
    missed, size = norms.result()
    outliers = outlying(missed, size)
    if fit.outside_the_prior is not None:
        outliers |= fit.outside_the_prior
    return MyelinFit(
        mask=mask,
        myelin_fraction=unmask(myelin_fraction, mask),
        myelin_fraction_deviation=None if deviation is None else unmask(deviation, mask),
        myelin_t2_ms=unmask(_geometric_mean_ms(weights, t2_ms, myelin), mask),
        ie_fraction=unmask(fraction(weights, ie), mask),
        ie_t2_ms=unmask(_geometric_mean_ms(weights, t2_ms, ie), mask),
        b1=unmask(voxel_b1, mask),
        components=unmask(scale * components, mask),
        component_t2_ms=component_ms[:, 0],
        spectra=csr_array(scale * weights),
        t2_ms=t2_ms,
        residual=unmask(missed / (size + 1e-15), mask),
        outliers=unmask(outliers, mask) > 0,
        sparsity=fit.sparsity,
        time_bandwidth=None
        if train.time_bandwidth is None
        else float(np.asarray(train.time_bandwidth)),
        examples=tuple(examples),
        checks=announced(
            checks.echo_check(measured, fitted, echoes + 1),
            *residual_checks(
                signals, lambda at: fit.fitted(at, level), mask, checks.IF_NO_DECAY_FITS
            ),
            checks.signal_check(measured, fitted),
            *b1_checks,
            checks.window_check(windows, settings),
            *fit.checks,
        ),
        status=fit.status,
        history=fit.history,
    )


def _windows(t2_ms: np.ndarray, settings: MyelinSettings) -> list[Bool[np.ndarray, " atom"]]:
    """The atoms of myelin water, and of intra- and extracellular water."""
    windows = []
    for low_ms, high_ms in settings.windows_ms.values():
        # An atom on a border, up to rounding, belongs to the first window that touches it.
        inside = (t2_ms >= low_ms * (1 - 1e-9)) & (t2_ms <= high_ms * (1 + 1e-9))
        windows.append(inside & ~np.any(windows, axis=0))
    return windows


def _fit_atoms(
    decays: Decays,
    t2_ms: np.ndarray,
    myelin: np.ndarray,
    settings: MyelinSettings,
    seed: int,
    progress: Progress,
) -> Spectra:
    """Every method but `lobes` writes a train as a sum of the dictionary's atoms."""
    dictionary, deviation = decays.dictionary(t2_ms), None
    if settings.method == "pooled":
        fit, deviation = fit_pooled(decays, dictionary, myelin, settings, seed, progress)
    else:
        fit = decompose(
            decays.signals, dictionary, settings, group=decays.level, seed=seed, progress=progress
        )
    own_checks = fit.checks
    if settings.method in ("pooled", *JOINT_METHODS):
        own_checks += (checks.cutoff_check(fit.sparse_weights, t2_ms, settings),)
    return Spectra(
        weights=fit.sparse_weights,
        amounts=fit.sparse_weights,
        trains=dictionary,
        fraction_deviation=deviation,
        sparsity=fit.sparsity,
        checks=own_checks,
        status=fit.status,
        history=fit.history,
    )


def _geometric_mean_ms(weights: csr_array, t2_ms: np.ndarray, window: np.ndarray) -> np.ndarray:
    total, log_moment = (abs(weights) @ np.column_stack([window, window * np.log(t2_ms)])).T
    return (total > 0) * np.exp(log_moment / np.maximum(total, 1e-300))


def _typical_voxels(signals: np.ndarray, myelin_fraction: np.ndarray) -> np.ndarray:
    """By their myelin fraction, among those that are neither CSF nor faint."""
    early, late = signals[:, 0], signals[:, -1] / (np.abs(signals[:, 0]) + 1e-30)
    candidates = np.flatnonzero(
        (early >= np.quantile(early, 0.2)) & (late <= np.quantile(late, 0.8))
    )
    candidates = candidates if len(candidates) else np.arange(len(signals))
    ranked = candidates[np.argsort(myelin_fraction[candidates])]
    return ranked[(np.array(_EXAMPLE_QUANTILES) * len(ranked)).astype(int)]


def _residual_and_signal_norms(decays: Decays, fit: Spectra) -> Float[np.ndarray, "2 voxel"]:
    squares = np.empty((2, len(decays.signals)), np.float32)
    for members in group_blocks(decays.level, block_sizes.HOST_RESIDUALS):
        measured = decays.signals[members]
        misses = measured - fit.fitted(members, decays.level)
        squares[:, members] = [np.einsum("ve,ve->v", a, a) for a in (misses, measured)]
    return np.sqrt(squares)
