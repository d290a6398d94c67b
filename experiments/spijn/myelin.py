"""Myelin water maps by each method, on a phantom and in vivo."""

from pathlib import Path
from typing import Any

import numpy as np

from experiments.findings import Findings, root_mean_square, with_ratio
from jmr import io, plot, relax

_VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "pooled": {"method": "pooled"},
    "spijn": {"method": "spijn"},
    "regnnls": {"method": "regnnls"},
    "nnls": {"method": "nnls"},
    "the thesis's SPIJN": {
        "method": "spijn",
        "sparsity": 0.02,
        "b1_estimate": "match",
        "b1_smoothing_mm": 0,
    },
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
        {"error": plot.curves_figure(curves, "SNR", "RMSE (points)", log_x=True)}, {"error": rows}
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


def in_vivo(*, seed: int, mese: Path, mese_mask: Path, variants: list[str]) -> Findings:
    echoes = io.read_echo_series([mese])
    image, grid = echoes.image, echoes.image.grid
    train = relax.SpinEchoTrain(image.data.shape[3], echoes.spacing_ms, echoes.first_echo_ms)
    given = {
        "mask": io.read_mask(mese_mask, grid),
        "voxel_size_mm": grid.voxel_size_mm,
        "seed": seed,
    }
    fits = {
        name: relax.fit_myelin(image.data, train, relax.MyelinSettings(**_VARIANTS[name]), **given)
        for name in variants
    }
    last = fits[variants[-1]]
    shares = last.components / np.maximum(last.components.sum(axis=-1, keepdims=True), 1e-30)
    layers = {
        "figure_4_11": [
            plot.Layer(100 * fit.b1, f"{name}: B1 (%)", (60, 100)) for name, fit in fits.items()
        ],
        "figure_4_12": [
            plot.Layer(100 * fit.myelin_fraction, f"{name}: MWF (%)", (0, 25), "magma")
            for name, fit in fits.items()
        ],
        "figure_4_13": [
            plot.Layer(shares[..., k], f"share of T2 = {t2:.0f} ms")
            for k, t2 in enumerate(last.component_t2_ms)
        ],
    }
    rows = [
        {
            "method": name,
            "mean MWF (%)": 100 * fit.myelin_fraction[fit.mask].mean(),
            "atoms": len(np.unique(fit.spectra.indices)),
            "paper atoms": 4 if name == "the thesis's SPIJN" else None,
            "roughness (points)": _roughness(100 * fit.myelin_fraction, fit.mask),
        }
        for name, fit in fits.items()
    ]
    regularised = [row for row in rows if row["method"] == "the thesis's regNNLS"]
    rows = with_ratio(rows, "roughness over regNNLS's", "roughness (points)", regularised)
    return Findings(
        {name: plot.map_figure(row, grid.affine, views=1) for name, row in layers.items()},
        {"maps": rows},
    )


def _roughness(values: np.ndarray, mask: np.ndarray) -> float:
    """The RMS difference between neighbours in a slice."""
    inside = np.where(mask, values, np.nan)
    steps = np.concatenate([np.diff(inside, axis=axis).ravel() for axis in (0, 1)])
    return root_mean_square(steps[np.isfinite(steps)])
