"""§4.6.2: how SPIJN's result depends on its λ."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from experiments.findings import Findings, with_ratio
from experiments.spijn.trains import Simulation
from experiments.spijn.two_components import mixtures

_STRENGTH_RANGE = (0.003, 30.0)
_QUANTITIES = ("relative error (ratio)", "components (count)", "passes (count)")


class _Case(NamedTuple):
    sequence: str
    method: str
    voxels: int
    snr: float


def study(
    *,
    seed: int,
    figures: dict[str, list[list]],
    probes: list[list],
    steps: int,
    stride: int = 1,
    draw: bool = True,
) -> Findings:
    """Each figure has its cases: a sequence, a method, a number of voxels and an SNR.

    The `probes` are further cases for the table, whose ratios compare one sequence at one SNR.
    """
    strengths, rows, courses = np.geomspace(*_STRENGTH_RANGE, steps), [], {}
    for case in dict.fromkeys(
        _Case(*case) for cases in (*figures.values(), probes) for case in cases
    ):
        sequence, method, voxels, snr = case
        scan = mixtures(sequence, np.full(voxels, 0.5), snr, seed, stride)
        row = {"sequence": sequence, "snr": snr, "case": _name(case)}
        rows.append(row | _loss_of_the_second_component(scan, method))
        if draw:
            fits = [scan.spijn(strength, method) for strength in strengths]
            courses[case] = np.array(
                [(scan.misfit(fit), len(fit.used_atoms), fit.iterations) for fit in fits]
            )
    table, column = [], "λ/log J that leaves one"
    for kind in dict.fromkeys((row["sequence"], row["snr"]) for row in rows):
        own = [row for row in rows if (row["sequence"], row["snr"]) == kind]
        table += with_ratio(own, f"{column}, over the first case's", column, own[:1])
    drawn = {}
    for name, cases in figures.items() if draw else ():
        scaled = name == "figure_4_26"
        curves = {
            _name(case): (strengths / (np.log10(case.voxels) if scaled else 1), courses[case])
            for case in map(_Case._make, cases)
        }
        drawn[name] = _figure(curves, "λ/log₁₀J (a.u.)" if scaled else "λ (a.u.)", cases[0][0])
    return Findings(drawn, {"choices": table})


def _name(case: _Case) -> str:
    return f"{case.method}, {case.voxels} voxels, SNR {case.snr:g}"


def _loss_of_the_second_component(scan: Simulation, method: str) -> dict[str, float]:
    """The λ at which it happens, by bisection to 3 %, and what that costs."""
    low, high = _STRENGTH_RANGE
    while high > 1.03 * low:
        middle = float(np.sqrt(low * high))
        several = len(scan.spijn(middle, method).used_atoms) > 1
        low, high = (middle, high) if several else (low, middle)
    weak, after = (scan.misfit(scan.spijn(own, method)) for own in (_STRENGTH_RANGE[0], high))
    return {
        "λ that leaves one": high,
        "λ/log J that leaves one": high / np.log10(len(scan.signals)),
        "misfit with one component over that with many": after / weak,
    }


def _figure(curves: Mapping[str, tuple[np.ndarray, np.ndarray]], label: str, title: str) -> Figure:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    for column, quantity in enumerate(_QUANTITIES):
        axes = figure.add_subplot(1, 3, column + 1)
        for name, (strengths, course) in curves.items():
            axes.plot(strengths, course[:, column], ".-", label=name)
        axes.set(xscale="log", yscale="linear" if column == 2 else "log", title=title)
        axes.set(xlabel=label, ylabel=quantity)
    figure.axes[1].legend(frameon=False, fontsize="small")
    return figure
