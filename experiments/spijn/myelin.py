"""Myelin water maps by each method, on a phantom and in vivo."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.findings import Findings, root_mean_square, with_ratio
from jmr import io, plot, relax

_MATCHED_SPIJN = {"method": "spijn", "b1_estimate": "match", "b1_smoothing_mm": 0}
_VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "pooled": {"method": "pooled"},
    "spijn": {"method": "spijn"},
    "regnnls": {"method": "regnnls"},
    "nnls": {"method": "nnls"},
    "the thesis's SPIJN": _MATCHED_SPIJN | {"sparsity": 0.02},
    "SPIJN, λ = 0.05": _MATCHED_SPIJN | {"sparsity": 0.05},
    "the thesis's NNLS": {"method": "nnls", "b1_estimate": "match", "b1_smoothing_mm": 0},
    "the thesis's regNNLS": {
        "method": "regnnls",
        "b1_estimate": "nnls",
        "b1_smoothing_mm": 0,
        "t2_range_ms": (10, 2000),
        "t2_count": 101,
    },
}


def accuracy(
    *, seed: int, size: int, phantoms: int, snrs: list[float], variants: list[str]
) -> Findings:
    rows = []
    for snr in snrs:
        scans = [relax.myelin_phantom(size=size, snr=snr, seed=seed + k) for k in range(phantoms)]
        for name in variants:
            # The rivals are slow and far apart, so one phantom tells them apart.
            scores = [_score(scan, name) for scan in scans[: None if name == "default" else 1]]
            means = {key: np.mean([score[key] for score in scores]) for key in scores[0]}
            worst = max(score["RMSE"] for score in scores)
            rows.append({"SNR": snr, "method": name, **means, "worst RMSE": worst})
    curves = {
        name: (snrs, [row["RMSE"] for row in rows if row["method"] == name]) for name in variants
    }
    return Findings(
        {"error": plot.curves_figure(curves, "SNR (ratio)", "RMSE (points)", log_x=True)},
        {"error": rows},
    )


def _score(phantom: relax.MyelinPhantom, variant: str) -> dict[str, float]:
    settings, mask = relax.MyelinSettings(**_VARIANTS[variant]), phantom.mask
    fit = relax.fit_myelin(
        phantom.series, phantom.train, settings, mask=mask, voxel_size_mm=phantom.voxel_size_mm
    )
    error = 100 * (fit.myelin_fraction - phantom.myelin_fraction)
    score = {
        "RMSE": root_mean_square(error[mask]),
        "bias": error[mask].mean(),
        "bias in the lesion": error[phantom.lesion].mean(),
    }
    if fit.myelin_fraction_deviation is not None:
        score["covered (%)"] = (
            100 * (np.abs(error) < 196 * fit.myelin_fraction_deviation)[mask].mean()
        )
    return score


def _measured(
    mese: Path, mese_mask: Path, seed: int, echo_count: int | None = None
) -> tuple[Callable[..., relax.MyelinFit], np.ndarray]:
    """A function that fits the scan's first echoes by a variant, and the scan's affine."""
    echoes = io.read_echo_series([mese])
    series, grid = echoes.image.data[..., :echo_count], echoes.image.grid
    train = relax.SpinEchoTrain(series.shape[3], echoes.spacing_ms, echoes.first_echo_ms)
    mask = io.read_mask(mese_mask, grid)

    def fit(variant: str, b1: np.ndarray | None = None) -> relax.MyelinFit:
        settings, size_mm = relax.MyelinSettings(**_VARIANTS[variant]), grid.voxel_size_mm
        return relax.fit_myelin(
            series, train, settings, mask=mask, voxel_size_mm=size_mm, b1=b1, seed=seed
        )

    return fit, grid.affine


def _b1_layers(fits: dict[str, relax.MyelinFit]) -> list[plot.Layer]:
    return [plot.Layer(100 * fit.b1, f"{name}: B1 (%)", (60, 100)) for name, fit in fits.items()]


def _myelin_layers(fits: dict[str, relax.MyelinFit]) -> list[plot.Layer]:
    return [
        plot.Layer(100 * fit.myelin_fraction, f"{name}: MWF (%)", (0, 25), "magma")
        for name, fit in fits.items()
    ]


def two_b1_maps(*, seed: int, mese: Path, mese_mask: Path, echoes: int) -> Findings:
    """SPIJN under the B1 that regNNLS finds, and under that of the best single decay."""
    fit_by, affine = _measured(mese, mese_mask, seed, echoes)
    regularised, matched = fit_by("the thesis's regNNLS"), fit_by("the thesis's SPIJN")
    fits = {
        "regNNLS": regularised,
        "SPIJN, regNNLS's B1": fit_by("the thesis's SPIJN", regularised.b1),
        "SPIJN, matched B1": matched,
    }
    layers = {
        "figure_4_14": _b1_layers({"regNNLS": regularised, "one decay": matched}),
        "figure_4_15": _myelin_layers(fits),
    }
    return Findings(
        {name: plot.map_figure(row, affine, views=1) for name, row in layers.items()},
        {"maps": [_summary(name, fit) for name, fit in fits.items()]},
    )


def in_vivo(
    *, seed: int, mese: Path, mese_mask: Path, variants: list[str], probes: list[str]
) -> Findings:
    """The `probes` are variants that get a row of the table, but no picture."""
    fit_by, affine = _measured(mese, mese_mask, seed)
    fits = {name: fit_by(name) for name in variants}
    last = fits[variants[-1]]
    shares = last.components / np.maximum(last.components.sum(axis=-1, keepdims=True), 1e-30)
    layers = {
        "figure_4_11": _b1_layers(fits),
        "figure_4_12": _myelin_layers(fits),
        "figure_4_13": [
            plot.Layer(shares[..., k], f"share of T2 = {t2:.0f} ms (ratio)")
            for k, t2 in enumerate(last.component_t2_ms)
        ],
    }
    fits |= {name: fit_by(name) for name in probes}
    rows = [_summary(name, fit) for name, fit in fits.items()]
    regularised = [row for row in rows if row["method"] == "the thesis's regNNLS"]
    rows = with_ratio(rows, "roughness over regNNLS's", "roughness (points)", regularised)
    return Findings(
        {name: plot.map_figure(row, affine, views=1) for name, row in layers.items()},
        {"maps": rows},
    )


def _summary(name: str, fit: relax.MyelinFit) -> dict[str, Any]:
    return {
        "method": name,
        "mean MWF (%)": 100 * fit.myelin_fraction[fit.mask].mean(),
        "atoms": len(np.unique(fit.spectra.indices)),
        "paper atoms": 4 if name == "the thesis's SPIJN" else None,
        "median residual (%)": 100 * np.median(fit.residual[fit.mask]),
        "roughness (points)": _roughness(100 * fit.myelin_fraction, fit.mask),
    }


def _roughness(values: np.ndarray, mask: np.ndarray) -> float:
    """The RMS difference between neighbours in a slice."""
    inside = np.where(mask, values, np.nan)
    steps = np.concatenate([np.diff(inside, axis=axis).ravel() for axis in (0, 1)])
    return root_mean_square(steps[np.isfinite(steps)])
