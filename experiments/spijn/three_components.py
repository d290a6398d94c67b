"""§4.3: myelin, tissue and free water. Also the two signals of Figure 5.1."""

import numpy as np

from experiments.findings import Findings, root_mean_square, with_ratio
from experiments.spijn.pictures import POOLS, Panel, atoms_figure, panels_figure, pools_of
from experiments.spijn.trains import simulate, tissue_signals, train_of
from jmr import plot

_TISSUES_MS = np.array([[110.0, 1100, 2000], [20, 130, 500]])
_FREE = np.repeat(np.linspace(0, 0.9, 10), 10)
_TRUTH = np.stack([np.full_like(_FREE, 0.1), 0.9 - _FREE, _FREE], axis=1)
_NUMBERS = {"MRF500": "4_7", "MRF200": "4_8", "T2": "4_9"}


def compare(
    *, seed: int, sequence: str, rivals: list[str], sparsity: float, steps: int, draw: bool = True
) -> Findings:
    grid_ms, snr = tuple(np.geomspace(10, 5000, steps)), 100 if sequence == "T2" else 50
    scan = simulate(sequence, _TRUTH, _TISSUES_MS, (grid_ms, grid_ms), snr, seed)
    t1_ms, t2_ms = scan.atoms.t1_ms, scan.atoms.t2_ms
    # The thesis gives no limits here. A pursuit needs more atoms than it ends up using.
    weights = {m: scan.voxel_wise(m, 8 if m == "bayesian" else 20).weights for m in rivals}
    weights["spijn"] = scan.decompose(method="spijn", sparsity=sparsity).weights
    maps = {method: own @ pools_of(t1_ms, t2_ms) for method, own in weights.items()}
    rows = [
        {"method": method, "RMSE": root_mean_square(found - _TRUTH)}
        | {
            f"RMSE, {pool}": root_mean_square((found - _TRUTH)[:, k])
            for k, pool in enumerate(POOLS)
        }
        for method, found in maps.items()
    ]
    tables = {"errors": with_ratio(rows, "RMSE over the best rival's", "RMSE", rows[:-1])}
    if not draw:
        return Findings(tables=tables)
    panels = [
        Panel(
            found[:, k].reshape(10, 10), f"{name}\n{pool}", "weight (ratio)", (0, 1 if k else 0.2)
        )
        for k, pool in enumerate(POOLS)
        for name, found in ({"truth": _TRUTH} | maps).items()
    ]
    figures = {f"figure_{_NUMBERS[sequence]}": panels_figure(panels, len(maps) + 1)}
    if sequence != "T2":
        totals = {method: own.sum(axis=0) for method, own in weights.items()}
        figures["figure_4_6"] = atoms_figure(totals, t1_ms, t2_ms, _TISSUES_MS)
    return Findings(figures, tables)


def extremes(*, seed: int, sequence: str, tissues_ms: list[tuple[float, float]]) -> Findings:
    """The signals of two tissues, each a T1 and a T2, at unit norm."""
    signals = tissue_signals(sequence, np.array(tissues_ms, float).T)
    signals = signals * np.cos(np.deg2rad(train_of(sequence).phase_deg))  # as the receiver follows
    signals = signals / np.linalg.norm(signals, axis=1, keepdims=True)
    curves = {
        f"T1 {t1:g} ms, T2 {t2:g} ms": (np.arange(1, len(signal) + 1), signal)
        for (t1, t2), signal in zip(tissues_ms, signals, strict=True)
    }
    figure = plot.curves_figure(curves, "pulse (number)", "signal at unit norm (a.u.)")
    return Findings({"figure_5_1": figure}, {"likeness": [{"cosine": signals[0] @ signals[1]}]})
