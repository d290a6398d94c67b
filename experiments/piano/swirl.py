"""§IV: effectiveness, robustness and identifiability; and what clearance does to them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from experiments.findings import Findings, Table, relative_error
from experiments.piano.pictures import Row, slices_figure
from experiments.piano.trials import (
    INNER,
    LABELS,
    SCHEMES,
    field_error,
    fitted,
    noisy,
    pure,
    scores,
    sizes,
)
from experiments.piano.upwind import like_a_patient, potentials
from jmr import plot
from jmr.perfusion import TracerPhantom
from jmr.scan.noise import add_rician_noise


def robustness(
    *,
    seed: int,
    process: str,
    scheme: str,
    shape: list[int],
    frames: int,
    noises: list[float],
    methods: Sequence[str] = ("piano", "potential"),
    max_iterations: int | None = None,
    drawn_noises: Sequence[float] = (),
    draw: bool = True,
) -> Findings:
    """Each field is fitted alone, to data of its own process from one of the `SCHEMES`.

    The `drawn_noises` are further levels, which only the figures need.
    """
    noises = sorted({*noises, *(drawn_noises if draw else ())})
    truth = SCHEMES[scheme](process, tuple(shape), frames, seed)
    size, settings = sizes(truth)[process], {"fields": process, "max_iterations": max_iterations}
    rows, figures, curves = [], {}, {}
    for method in methods:
        shown = [Row("truth", size, LABELS[process], size.max())]
        for noise in noises:
            fit = fitted(noisy(truth.series, noise, seed), seed, method=method, **settings)
            rows.append({"method": method, "noise": noise} | scores(fit, truth, process))
            shown.append(shown[0]._replace(name=f"{noise:.0%} noise", volume=sizes(fit)[process]))
        figures[f"figure_{4 if process == 'advection' else 5}_{method}"] = slices_figure(shown)
        errors = [row["MAE over the maximum"] for row in rows[-len(noises) :]]
        curves[method] = (100 * np.array(noises), errors)
    label = f"MAE of {'‖V‖' if process == 'advection' else 'D'} over its maximum (ratio)"
    figures["figure_3"] = plot.curves_figure(curves, "noise (%)", label)
    figures["figure_3"].axes[0].set_ylim(bottom=0)
    tables = {"errors": rows}
    if process == "diffusion":
        tables["one_window"] = _one_window(truth, max(noises), seed, settings)
    return Findings(figures, tables)


def _one_window(truth: TracerPhantom, noise: float, seed: int, settings: dict[str, Any]) -> Table:
    """D from the middle one of the paper's windows, with and without noise in its first frame."""
    length, rows = max(truth.series.shape[3] // 3, 1), []
    clean = truth.series[..., (truth.series.shape[3] - length) // 2 :][..., : length + 1]
    series = noisy(clean, noise, seed)
    for first, source in (("noisy", series), ("clean", clean)):
        data = np.concatenate([source[..., :1], series[..., 1:]], axis=-1)
        fit = fitted(data, seed, method="piano", window=length, **settings)
        rows.append({"first frame": first} | scores(fit, truth, "diffusion"))
    return rows


def own_test(
    *,
    seed: int,
    shape: list[int],
    frames: int,
    fields: int = 1,
    learning_rates: Sequence[float] = (1.0,),
    momentum_steps: int = 500,
    max_iterations: int | None = None,
) -> Findings:
    """The paper's test of advection without noise, by its own descent and by jmr's."""
    rows: Table = []
    grid = (shape[0], shape[1], shape[2])
    for number in range(seed, seed + fields):
        truth = like_a_patient("advection", grid, frames, number)
        exact = np.array([*potentials(np.random.default_rng(number), grid), np.zeros(grid)], "f4")
        at_truth = {"potentials": exact, "momentum": 0 * exact, "history": np.zeros(0)}
        cases = [("adam", 1.0, None), *(("momentum", rate, None) for rate in learning_rates)]
        for optimiser, rate, start in [*cases, ("momentum", min(learning_rates), at_truth)]:
            steps = max_iterations or (momentum_steps if optimiser == "momentum" else None)
            settings = {"optimiser": optimiser, "learning_rate": rate, "max_iterations": steps}
            fit = fitted(
                truth.series, number, start, method="piano", fields="advection", **settings
            )
            last = np.mean(fit.history[-max(len(fit.history) // 4, 1) :])
            rows.append(
                {"optimiser": optimiser, "learning rate": rate}
                | {"start": "the truth" if start else "random", "steps": fit.iterations}
                | scores(fit, truth, "advection")
                | {"relative error of V": relative_error(fit.velocity_mm_s, truth.velocity_mm_s)}
                | {"last losses over the first": last / fit.history[0]}
            )
    return Findings(tables={"errors": rows})


def clearance(
    *, seed: int, shape: list[int], frames: int, model: str, max_iterations: int | None = None
) -> Findings:
    """A swirl with 2 % noise that loses 3 % of its tracer in each frame."""
    rate_per_s, truth = -np.log(0.97), pure("advection", tuple(shape), frames, seed)
    clean = truth.series * np.exp(-rate_per_s * np.arange(frames))
    series = add_rician_noise(np.random.default_rng(seed), clean, 0.02)
    fit = fitted(series, seed, model=model, max_iterations=max_iterations)
    found_per_s = 0.0 if fit.clearance_per_s is None else np.median(fit.clearance_per_s[INNER])
    row = {
        "relative error of V": field_error(fit, truth),
        "median clearance over the truth": found_per_s / rate_per_s,
    }
    return Findings(tables={"errors": [row]})


def identifiability(
    *,
    seed: int,
    process: str,
    shape: list[int],
    frames: int,
    cases: list[dict[str, Any]],
    scheme: str = "spectral",
) -> Findings:
    """Each case has a `noise`, and any settings of the fit."""
    truth, rows = SCHEMES[scheme](process, tuple(shape), frames, seed), []
    other, true = "diffusion" if process == "advection" else "advection", sizes(truth)[process]
    shown = [Row("truth", true, LABELS[process], true.max())]
    for case in cases:
        settings = {name: value for name, value in case.items() if name != "noise"}
        fit = fitted(noisy(truth.series, case["noise"], seed), seed, **settings)
        present, absent = sizes(fit)[process], sizes(fit)[other]
        method = case.get("method", "potential")
        row = {"method": method, "noise": case["noise"]} | scores(fit, truth, process)
        row["absent over present field"] = absent.mean() / present.mean()
        row["absent field over the true maximum"] = absent.mean() / true.max()
        if true[INNER].size:
            row["relative error, away from the faces"] = field_error(fit, truth)
            row["absent over present, there"] = absent[INNER].mean() / present[INNER].mean()
        rows.append(row)
        name = f"{method}\n{case['noise']:.0%} noise"
        shown += [
            Row(name, present, LABELS[process], true.max()),
            Row(name, absent, LABELS[other], true.max() / 100),  # the paper's scale
        ]
    figure = slices_figure(shown)
    return Findings({f"figure_{6 if process == 'advection' else 7}": figure}, {"errors": rows})
