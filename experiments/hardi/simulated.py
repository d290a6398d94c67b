"""Figures 6.8 to 6.10: the ODFs' error against the weight and the noise."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.findings import Findings, relative_error
from experiments.hardi.drawing import glyphs, thesis_penalties
from jmr import odf
from jmr.odf.models.tensor import Tensors, tensor_odf

_EIGENVALUES_MM2_S = (1.7e-3, 0.2e-3, 0.2e-3)
_RUNGS_PER_DECADE = 2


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
    masked: bool = True,
    draw: bool = True,
) -> Findings:
    """The curves are drawn at `alphas`, and the best α is sought between the outermost."""
    phantom = odf.fibre_phantom(layout=layout, size=size, crossing_deg=90, directions=64, seed=seed)
    truth, kernel = _multi_tensor_odf(phantom.fibres, lmax), np.array([response])
    b_values, directions = phantom.b_values[1:], phantom.directions[1:]
    clean = truth @ odf.convolution_matrix(directions, kernel, lmax).T
    noise = clean.std() / 100 * np.random.default_rng(seed).standard_normal(clean.shape)

    @functools.cache
    def error(name: str, percent: float, rung: int) -> float:
        alpha = _alpha(rung)
        penalty = thesis_penalties(alpha, horizontal_per_alpha * alpha, angular_per_alpha * alpha)
        fit = odf.fit_odf(
            *(clean + percent * noise, b_values, directions),
            odf.OdfSettings(lmax=lmax, **penalty[name]),
            mask=phantom.mask if masked else np.ones_like(phantom.mask),
            affine=phantom.affine,
            response=kernel,
        )
        return relative_error(fit.fod, truth)

    rungs = [round(_RUNGS_PER_DECADE * math.log10(alpha)) for alpha in alphas]
    least: dict[str, dict[float, tuple[float, float]]] = {}
    for name in thesis_penalties(0, 0, 0):
        rung = rungs[len(rungs) // 2]
        for percent in noise_percent:
            rung, *best = _least(functools.partial(error, name, percent), rung, rungs)
            least.setdefault(name, {})[percent] = (best[0], best[1])
    rows = [
        {
            "penalty": name,
            "noise (%)": percent,
            "best α": alpha,
            "error": lowest,
            "error over that of L²": lowest / least["L²"][percent][1],
            "error over that of L² + D_hor": lowest / least["L² + D_hor"][percent][1],
        }
        for name, by_noise in least.items()
        for percent, (alpha, lowest) in by_noise.items()
    ]
    if not draw:
        return Findings(tables={"least_errors": rows})

    figure = Figure(figsize=(9, 6.4), layout="constrained")
    *panels, last = figure.subplots(2, 2).flat
    for panel, (name, by_noise) in zip(panels, least.items(), strict=True):
        for percent in noise_percent:
            curve = [error(name, percent, rung) for rung in rungs]
            panel.semilogx([*map(_alpha, rungs)], curve, ".-", label=f"{percent:g} % noise")
        panel.set(title=name, xlabel="α (no unit)", ylabel="L² error (ratio)")
        last.plot(noise_percent, [lowest for _, lowest in by_noise.values()], ".-", label=name)
    last.set(title="at the best α", xlabel="noise (%)", ylabel="L² error (ratio)")
    for panel in (panels[0], last):
        panel.legend(frameon=False)
    figures = {"structure": glyphs({layout: truth}, phantom.affine, size), "errors": figure}
    return Findings(figures, {"least_errors": rows})


def _alpha(rung: float) -> float:
    return 10 ** (rung / _RUNGS_PER_DECADE)


def _least(error: Callable[[int], float], rung: int, rungs: list[int]) -> tuple[int, float, float]:
    """Downhill from a rung: the best one, and the α and the error at a parabola's vertex there.

    The penalties differ by less than the error does from one rung to the next.
    """
    for sense in (1, -1):
        while min(rungs) <= rung + sense <= max(rungs) and error(rung + sense) < error(rung):
            rung += sense
    if rung in (min(rungs), max(rungs)):
        return rung, _alpha(rung), error(rung)
    parabola = np.polyfit([-1, 0, 1], [error(rung + step) for step in (-1, 0, 1)], 2)
    vertex = -parabola[1] / (2 * parabola[0])
    return rung, _alpha(rung + vertex), float(np.polyval(parabola, vertex))


def _multi_tensor_odf(fibres: np.ndarray, lmax: int) -> np.ndarray:
    vectors = fibres.reshape(-1, 3)
    frames = np.linalg.eigh(vectors[:, None] * vectors[..., None])[1][..., ::-1]
    lobes = tensor_odf(Tensors(np.tile(_EIGENVALUES_MM2_S, (len(vectors), 1)), frames), lmax)
    return (np.linalg.norm(vectors, axis=1)[:, None] * lobes).reshape(*fibres.shape[:4], -1).sum(3)
