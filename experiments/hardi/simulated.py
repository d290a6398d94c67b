"""Figures 6.8 to 6.10: the ODFs' error against the weight and the noise."""

import itertools
from typing import Any

import numpy as np

from experiments.findings import Findings, relative_error
from experiments.hardi.drawing import glyphs, thesis_penalties
from jmr import odf, plot
from jmr.odf.models.tensor import Tensors, tensor_odf

_EIGENVALUES_MM2_S = (1.7e-3, 0.2e-3, 0.2e-3)


def errors(
    *,
    seed: int,
    layout: Any,
    size: int,
    lmax: int,
    response: list[float],
    alphas: list[float],
    noise_percent: list[float],
    horizontal_per_alpha: float,
    angular_per_alpha: float,
) -> Findings:
    phantom = odf.fibre_phantom(layout=layout, size=size, crossing_deg=90, directions=64, seed=seed)
    truth, kernel = _multi_tensor_odf(phantom.fibres, lmax), np.array([response])
    b_values, directions = phantom.b_values[1:], phantom.directions[1:]
    clean = truth @ odf.convolution_matrix(directions, kernel, lmax).T
    noise = clean.std() / 100 * np.random.default_rng(seed).standard_normal(clean.shape)

    found: dict[str, dict[float, list[float]]] = {}
    for percent, alpha in itertools.product(noise_percent, alphas):
        weights = (alpha, horizontal_per_alpha * alpha, angular_per_alpha * alpha)
        for name, penalty in thesis_penalties(*weights).items():
            fit = odf.fit_odf(
                *(clean + percent * noise, b_values, directions),
                odf.OdfSettings(lmax=lmax, **penalty),
                mask=phantom.mask,
                affine=phantom.affine,
                response=kernel,
            )
            found.setdefault(name, {}).setdefault(percent, []).append(
                relative_error(fit.fod, truth)
            )

    figures = {"structure": glyphs({layout: truth}, phantom.affine, size)}
    for index, (name, by_noise) in enumerate(found.items()):
        curves = {f"{percent:g} % noise": (alphas, curve) for percent, curve in by_noise.items()}
        figures[f"penalty_{index + 1}"] = plot.curves_figure(
            curves, f"α of {name}", "relative error", log_x=True
        )
    least = {name: (noise_percent, [min(c) for c in own.values()]) for name, own in found.items()}
    figures["least"] = plot.curves_figure(least, "noise (%)", "least relative error")
    rows = [
        {
            "penalty": name,
            "noise (%)": percent,
            "best α": alphas[np.argmin(curve)],
            "error": min(curve),
            "error over that of L²": min(curve) / min(found["L²"][percent]),
            "error over that of L² + D_hor": min(curve) / min(found["L² + D_hor"][percent]),
        }
        for name, by_noise in found.items()
        for percent, curve in by_noise.items()
    ]
    return Findings(figures, {"least_errors": rows})


def _multi_tensor_odf(fibres: np.ndarray, lmax: int) -> np.ndarray:
    vectors = fibres.reshape(-1, 3)
    frames = np.linalg.eigh(vectors[:, None] * vectors[..., None])[1][..., ::-1]
    lobes = tensor_odf(Tensors(np.tile(_EIGENVALUES_MM2_S, (len(vectors), 1)), frames), lmax)
    return (np.linalg.norm(vectors, axis=1)[:, None] * lobes).reshape(*fibres.shape[:4], -1).sum(3)
