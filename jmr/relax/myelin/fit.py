"""Myelin water from a multi-echo spin-echo scan."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from jmr.errors import InputError
from jmr.numerics import Progress
from jmr.numerics.operators.smoothing import smooth_weighted
from jmr.numerics.solution import silent
from jmr.numerics.solvers.least_squares import group_blocks
from jmr.relax.decomposition.components import list_components
from jmr.relax.decomposition.methods import decompose
from jmr.relax.decomposition.problem import Decomposition
from jmr.relax.myelin.pooling import CommonFrame, pool
from jmr.relax.myelin.transmit import estimate_b1, smooth_b1
from jmr.relax.myelin.uncertainty import fraction, fraction_deviation
from jmr.relax.signals.spin_echo import SpinEchoTrain, spin_echo_signals
from jmr.scan.checks import Check, CheckedFit, announced
from jmr.scan.residuals import residual_checks
from jmr.scan.voxels import unmask, usable_voxels
from jmr.settings.relax import MyelinSettings

_FEWEST_ECHOES = 8
_B1_STEP = 0.005
_NOISE_SMOOTHING_VOXELS = np.full(3, 3.0)
_IF_NO_DECAY_FITS = (
    "The series is not a sum of decays. Check that it holds only spin echoes, in the order of "
    "their times."
)


@dataclass(frozen=True, kw_only=True)
class MyelinFit(CheckedFit):
    """Maps, zero outside `mask`. Fractions and B1 are ratios, not percent."""

    mask: Bool[np.ndarray, "x y z"]
    myelin_fraction: Float[np.ndarray, "x y z"]
    myelin_fraction_deviation: Float[np.ndarray, "x y z"] | None
    """The 95 % interval is 1.96 of these to each side. Only the method `pooled` has it."""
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
    echoes = _kept_echoes(series, train, settings)
    series = series[..., echoes] if settings.drop_echoes else series
    mask = usable_voxels(series, mask)
    signals = series[mask].astype(np.float32, copy=False)
    signals /= (scale := float(np.abs(signals).max()))
    t2_ms = np.geomspace(*settings.t2_range_ms, settings.t2_count)
    myelin, ie = _windows(t2_ms, settings)

    def atoms_at(b1: np.ndarray, t2_ms: np.ndarray = t2_ms) -> np.ndarray:
        return spin_echo_signals(train, t2_ms, b1[:, None], settings.t1_ms, settings.model)[
            ..., echoes
        ]

    if settings.model == "exponential":
        voxel_b1 = np.ones(len(signals))
    elif b1 is not None:
        voxel_b1 = b1[mask]
    else:
        progress("Estimating B1", 0, 1)
        times_ms, nominal_deg = (
            np.asarray(train.echo_times_ms),
            float(np.asarray(train.refocusing_deg)),
        )
        coarse_ms = np.geomspace(1.5 * times_ms[0], 8 * times_ms[-1], 32)
        grid_ms = t2_ms if settings.b1_estimate == "match" else coarse_ms
        voxel_b1 = estimate_b1(
            signals, lambda b1: atoms_at(b1, grid_ms), nominal_deg, settings.b1_estimate
        )
        if settings.b1_smoothing_mm:
            width_voxels = settings.b1_smoothing_mm / np.asarray(voxel_size_mm)
            voxel_b1 = smooth_b1(voxel_b1, signals, mask, nominal_deg, width_voxels)
    levels, group = np.unique(np.rint(voxel_b1 / _B1_STEP), return_inverse=True)
    dictionary = atoms_at(_B1_STEP * levels)

    fit, deviation = _decompose(signals, dictionary, group, mask, myelin, settings, seed, progress)
    weights = fit.sparse_weights
    components, times_ms = list_components(weights, t2_ms[:, None], np.where(myelin, 0, 2 - ie))

    def geometric_mean_ms(window: np.ndarray) -> np.ndarray:
        sizes = abs(weights)
        total = sizes @ window.astype(float)
        return (total > 0) * np.exp(sizes @ (window * np.log(t2_ms)) / np.maximum(total, 1e-300))

    def fitted(voxels: np.ndarray) -> np.ndarray:
        trains = np.empty((len(voxels), signals.shape[1]))
        for members in group_blocks(group[voxels], len(voxels)):
            trains[members] = weights[voxels[members]] @ dictionary[group[voxels[members[0]]]]
        return trains

    return MyelinFit(
        checks=announced(
            *residual_checks(signals, fitted, mask, _IF_NO_DECAY_FITS),
            _window_check([myelin, ie], settings),
            *fit.checks,
        ),
        mask=mask,
        myelin_fraction=unmask(fraction(weights, myelin), mask),
        myelin_fraction_deviation=None if deviation is None else unmask(deviation, mask),
        myelin_t2_ms=unmask(geometric_mean_ms(myelin), mask),
        ie_fraction=unmask(fraction(weights, ie), mask),
        ie_t2_ms=unmask(geometric_mean_ms(ie), mask),
        b1=unmask(voxel_b1, mask),
        components=unmask(scale * components, mask),
        component_t2_ms=times_ms[:, 0],
        spectra=csr_array(scale * weights),
        t2_ms=t2_ms,
        residual=unmask(_relative_residual(signals, weights, dictionary, group), mask),
        sparsity=fit.sparsity,
        status=fit.status,
        history=fit.history,
    )


def _kept_echoes(
    series: np.ndarray, train: SpinEchoTrain, settings: MyelinSettings
) -> Int[np.ndarray, " kept"]:
    if series.shape[-1] != train.echoes:
        raise InputError(f"The series has {series.shape[-1]} echoes, but the train {train.echoes}.")
    if max(settings.drop_echoes, default=0) > train.echoes:
        raise InputError(
            f"'drop-echoes' has {max(settings.drop_echoes)}, but there are {train.echoes}."
        )
    kept = np.setdiff1d(np.arange(train.echoes), np.array(settings.drop_echoes, int) - 1)
    if len(kept) < _FEWEST_ECHOES:
        raise InputError(
            f"There are {len(kept)} echoes to fit. Telling components apart needs at least "
            f"{_FEWEST_ECHOES}."
        )
    return kept


def _windows(t2_ms: np.ndarray, settings: MyelinSettings) -> list[Bool[np.ndarray, " atom"]]:
    """The atoms of myelin water, and of intra- and extracellular water."""
    windows = []
    for low_ms, high_ms in settings.windows_ms.values():
        # An atom on a border, up to rounding, belongs to the first window that touches it.
        inside = (t2_ms >= low_ms * (1 - 1e-9)) & (t2_ms <= high_ms * (1 + 1e-9))
        windows.append(inside & ~np.any(windows, axis=0))
    return windows


def _window_check(windows: list[np.ndarray], settings: MyelinSettings) -> Check:
    counts = [int(window.sum()) for window in windows]
    name, (low_ms, high_ms) = list(settings.windows_ms.items())[int(np.argmin(counts))]
    return Check.of(
        "windows",
        min(counts) > 0,
        min(counts),
        f"{min(counts)} values of T2 in the dictionary lie in the {name} window, {low_ms:g} to "
        f"{high_ms:g} ms.",
        "Its fraction is therefore zero. Widen the window, or --t2-range.",
    )


def _decompose(
    signals: np.ndarray,
    dictionary: np.ndarray,
    group: np.ndarray,
    mask: np.ndarray,
    myelin: np.ndarray,
    settings: MyelinSettings,
    seed: int,
    progress: Progress,
) -> tuple[Decomposition, np.ndarray | None]:
    """The fit and, if it is pooled, the deviation of its myelin fraction."""
    if settings.method != "pooled":
        return decompose(
            signals, dictionary, settings, group=group, seed=seed, progress=progress
        ), None
    frame = CommonFrame.of(dictionary, group)
    log_variance = unmask(np.log(frame.noise_variance(signals) + 1e-16), mask)
    log_variance = smooth_weighted(log_variance, mask.astype(np.float32), _NOISE_SMOOTHING_VOXELS)
    noise, magnitudes = np.exp(log_variance[mask] / 2), bool(signals.min() >= 0)
    pooled = pool(frame, frame.features(signals), noise, magnitudes, seed, progress)
    fit = decompose(
        pooled.denoised,
        frame.atoms,
        settings,
        noise=pooled.noise,
        denoised=True,
        seed=seed,
        progress=progress,
    )
    progress("Estimating the uncertainty", 0, 1)
    estimate = fraction(fit.sparse_weights, myelin)
    if not len(basis := fit.used_atoms):
        raise InputError("No decay fits the series. Check that it is a multi-echo magnitude scan.")
    return fit, fraction_deviation(pooled, frame.atoms, basis, myelin, estimate, seed)


def _relative_residual(
    signals: np.ndarray, weights: csr_array, dictionary: np.ndarray, group: np.ndarray
) -> np.ndarray:
    residual = np.empty(len(signals))
    for members in group_blocks(group, 8192):
        measured = signals[members].astype(np.float64)
        misses = measured - weights[members] @ dictionary[group[members[0]]]
        residual[members] = np.linalg.norm(misses, axis=1) / (
            np.linalg.norm(measured, axis=1) + 1e-300
        )
    return residual
