"""Figures 6.1 to 6.11 and Table 6.1."""

import numpy as np

from experiments.findings import Findings, with_ratio
from experiments.mrai.pictures import components_figure, mip_figure
from jmr import pulse

# By figure: divergence, wavelets, sparsity; and the paper's steps and error.
_TABLE_6_1 = {
    3: ((False, False, False), 90, 16.9658),
    4: ((True, False, False), 126, 9.2904),
    6: ((False, True, False), 121, 16.4324),
    7: ((True, True, False), 162, 8.8878),
    8: ((False, False, True), 71, 17.179),
    9: ((False, True, True), 100, 16.7834),
    10: ((True, False, True), 99, 5.6577),
    11: ((True, True, True), 138, 5.5245),
}
_STEPS_OF_FIGURE_6_5 = 194
_OPTIONS = ("divergence", "wavelets", "sparsity")


def _fit(
    phantom: pulse.PipePhantom,
    options: tuple[bool, bool, bool],
    max_iterations: int,
) -> pulse.PulseFit:
    divergence, wavelets, sparsity = options
    settings = pulse.PulseSettings(
        method="mrai",
        divergence_weight=float(divergence),
        inner_product="wavelet" if wavelets else "diagonal",
        sparsity=1e-3 * sparsity,
        max_iterations=max_iterations,
    )
    return pulse.fit_pulse(phantom.series, phantom.acquisition, settings)


def _error(fit: pulse.PulseFit, exact: pulse.PipePhantom) -> float:
    """The ℓ2 norm over the velocity and the first frame together."""
    assert fit.first_frame is not None
    gaps = (fit.velocity_mm_s - exact.velocity_mm_s, fit.first_frame - exact.series[..., 0])
    return float(np.sqrt(sum(np.sum(gap**2) for gap in gaps)))


def compare(*, seed: int, max_iterations: int, rows: int = 8, draw: bool = True) -> Findings:
    phantom, exact = pulse.pipe_phantom(seed=seed), pulse.pipe_phantom(noise=0)
    figures = {
        "figure_6_01": mip_figure({"the phantom": exact.velocity_mm_s}, 1.2),
        "figure_6_02": components_figure(exact.velocity_mm_s),
    }
    table = []
    for number, (options, paper_steps, paper_error) in list(_TABLE_6_1.items())[:rows]:
        fit = _fit(phantom, options, max_iterations)
        chosen = dict(zip(_OPTIONS, options, strict=True))
        error = _error(fit, exact)
        table.append(
            {"figure": f"6.{number}"}
            | {name: "yes" if used else "no" for name, used in chosen.items()}
            | {"steps": fit.iterations, "paper steps": paper_steps}
            | {"error": error, "paper error": paper_error}
            | {"error over the paper's": error / paper_error}
        )
        name = ", ".join(name for name, used in chosen.items() if used) or "no option"
        figures[f"figure_6_{number:02}"] = mip_figure({name: fit.velocity_mm_s}, 1.2)
    fast, pipes = pulse.pipe_phantom(top_speed_mm_s=10, seed=seed), exact.velocity_mm_s.any(axis=-1)
    tables = {"table_6_1": with_ratio(table, "error over the least", "error", table)}
    stops = {"the paper's": min(_STEPS_OF_FIGURE_6_5, max_iterations)}
    for stop, steps in (stops | ({"later": max_iterations} if draw else {})).items():
        fit = _fit(fast, (True, False, False), steps)
        found, true = (np.linalg.norm(own.velocity_mm_s[pipes], axis=-1) for own in (fit, fast))
        tables.setdefault("ten_times_as_fast", []).append(
            {"stop": stop, "steps": fit.iterations}
            | {"median speed over the truth": np.median(found / true)}
        )
        if stop in stops:
            name = "divergence, ten times as fast"
            figures["figure_6_05"] = mip_figure({name: fit.velocity_mm_s}, 12)
    return Findings(dict(sorted(figures.items())), tables)
