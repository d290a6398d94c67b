"""Mixtures of two tissues: Tables 4.1 and 4.2, §4.2, and the λ studies of §4.6.2."""

import tomllib
from pathlib import Path

import numpy as np

from experiments.findings import Findings, root_mean_square, with_ratio
from experiments.spijn.trains import Simulation, simulate
from jmr import plot, relax

_TISSUES_MS = np.array([[305.0, 1005.0], [50.3, 205.0]])
_T1_GRID_MS = np.r_[10:90:5, 90:1000:10, 1000:1500:20, 1500:2951:50].astype(float)
_T2_GRID_MS = np.r_[2:10:2, 10:150:5, 150:200:10, 200:501:50].astype(float)
_SPARSITY_RANGE = (0.003, 10.0)
_PUBLISHED = tomllib.loads((Path(__file__).parent / "published" / "tables_4.toml").read_text())


def _simulate(sequence: str, first: np.ndarray, snr: float, seed: int, stride: int) -> Simulation:
    grids_ms = (_T1_GRID_MS[::stride], _T2_GRID_MS)
    return simulate(
        sequence, np.stack([first, 1 - first], axis=1), _TISSUES_MS, grids_ms, snr, seed
    )


def _tissues(scan: Simulation) -> list[np.ndarray]:
    """The atoms that count as each tissue. The rest are outliers."""
    return [(scan.t2_ms < 125) & ~(scan.t1_ms >= 650), (scan.t2_ms >= 125) & ~(scan.t1_ms < 650)]


def _most_components(method: str, sequence: str) -> int:
    """The thesis allows its pursuits 7 atoms, which is more than its NNLS takes: under 6.

    Our train resolves more, and NNLS takes 8 or 9 in a voxel and more over all. A limit below that
    cuts a pursuit short among its first, far-off atoms, so ours leave the same room.
    """
    if method == "bayesian":
        return 4 if sequence == "T2" else 5
    if sequence == "T2":
        return 8
    return 20 if method == "jrnnomp" else 12


def table(*, seed: int, sequence: str, snr: float, methods: list[str], stride: int = 1) -> Findings:
    scan, rows = _simulate(sequence, np.full(25, 0.5), snr, seed, stride), []
    for method in methods:
        components = _most_components(method, sequence)
        weights = np.abs(scan.decompose(method=method, max_components=components).weights)
        row: dict = {"method": method}
        errors, gaps = [], []
        published = _PUBLISHED[sequence].get(f"{snr:g}", {}).get(method, [None] * 4)
        for number, atoms in enumerate(_tissues(scan), start=1):
            amounts = weights @ atoms
            t2_ms = (weights @ (atoms * scan.t2_ms))[amounts > 0] / amounts[amounts > 0]
            shares = amounts / np.maximum(weights.sum(axis=1), 1e-30)
            row[f"weight {number}"], row[f"its deviation {number}"] = shares.mean(), shares.std()
            row[f"paper weight {number}"] = published[number - 1]
            row[f"T2 {number} (ms)"] = t2_ms.mean() if len(t2_ms) else None
            row[f"paper T2 {number}"] = published[number + 1]
            errors.append(shares - 0.5)
            if published[number - 1] is not None:
                gaps.append(abs(shares.mean() - published[number - 1]))
        row["atoms"] = np.count_nonzero(weights, axis=1).mean()
        row["gap to the paper's weights"] = max(gaps, default=None)
        rows.append(row | {"RMSE of the weights": root_mean_square(np.array(errors))})
    rivals = [row for row in rows if not row["method"].startswith("spijn")]
    rows = with_ratio(rows, "RMSE over the best rival's", "RMSE of the weights", rivals)
    return Findings(tables={"table": rows})


def ramp(*, seed: int, sequence: str, snr: float, stride: int = 1) -> Findings:
    first = np.tile(np.clip((np.arange(17) - 2) / 12, 0, 1)[:, None], 7)
    scan, rows = _simulate(sequence, first.ravel(), snr, seed, stride), []
    curves = {"truth": (np.arange(17), first[:, 0])}
    for name, settings in {
        "spijn, the thesis's λ = 0.25": {"method": "spijn", "sparsity": 0.25},
        "spijn, λ from the data": {"method": "spijn"},
        "jrnnomp, two segments": {"method": "jrnnomp", "segments": 2, "max_components": 8},
    }.items():
        fit = scan.decompose(**settings)
        found = (fit.weights @ _tissues(scan)[0]).reshape(first.shape)
        curves[name] = (np.arange(17), found.mean(axis=1))
        rows.append(
            {
                "method": name,
                "RMSE": root_mean_square(found - first),
                "components": len(fit.used_atoms),
                "T2 found (ms)": np.sort(scan.t2_ms[fit.used_atoms]),
            }
        )
    return Findings(
        {"weights": plot.curves_figure(curves, "column", "weight of the first tissue")},
        {"errors": rows},
    )


def sparsity(
    *, seed: int, sequence: str, cases: list[tuple[str, int, float]], steps: int, stride: int = 1
) -> Findings:
    """Each case is a method, a number of voxels and an SNR."""
    values = np.geomspace(*_SPARSITY_RANGE, steps)
    rows = []
    curves = {"relative error": {}, "components": {}}
    for method, voxels, snr in cases:
        scan = _simulate(sequence, np.full(voxels, 0.5), snr, seed, stride)
        name = f"{method}, {voxels} voxels, SNR {snr:g}"
        fits = [scan.decompose(method=method, sparsity=float(value)) for value in values]
        errors = [_misfit(scan, fit) for fit in fits]
        counts = np.array([len(fit.used_atoms) for fit in fits])
        curves["relative error"][name] = (values, errors)
        curves["components"][name] = (values, counts)
        right, chosen = values[counts == 2], scan.decompose(method=method)
        rows.append(
            {
                "case": name,
                "λ that gives two components": [right[0], right[-1]] if len(right) else None,
                "λ chosen from the data": chosen.sparsity,
                "its components": len(chosen.used_atoms),
                **_loss_of_the_second_component(scan, method),
            }
        )
    rows = with_ratio(
        rows, "λ that leaves one, over the first case's", "λ that leaves one", rows[:1]
    )
    figures = {
        label.replace(" ", "_"): plot.curves_figure(lines, "λ", label, log_x=True, log_y=True)
        for label, lines in curves.items()
    }
    return Findings(figures, {"choices": rows})


def _misfit(scan: Simulation, fit: relax.Decomposition) -> float:
    return float(np.linalg.norm(fit.residual_norm) / np.linalg.norm(scan.signals))


def _loss_of_the_second_component(scan: Simulation, method: str) -> dict[str, float]:
    """The λ at which it happens, by bisection to 3 %, and what that costs."""
    low, high = _SPARSITY_RANGE
    while high > 1.03 * low:
        middle = float(np.sqrt(low * high))
        several = len(scan.decompose(method=method, sparsity=middle).used_atoms) > 1
        low, high = (middle, high) if several else (low, middle)
    weak = _misfit(scan, scan.decompose(method=method, sparsity=_SPARSITY_RANGE[0]))
    after = _misfit(scan, scan.decompose(method=method, sparsity=high))
    return {
        "λ that leaves one": high,
        "misfit with one component over that with many": after / weak,
    }
