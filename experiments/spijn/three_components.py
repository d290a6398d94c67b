"""§4.3: myelin, tissue and free water."""

import numpy as np

from experiments.findings import Findings, root_mean_square, with_ratio
from experiments.spijn.trains import simulate
from jmr import plot, relax

_NAMES = ("myelin water", "tissue water", "free water")


def compare(*, seed: int, sequence: str, methods: list[str], steps: int) -> Findings:
    phantom, grid_ms = relax.mrf_phantom(size=10), np.geomspace(10, 5000, steps)
    truth, tissues_ms = phantom.fractions.reshape(-1, 3), np.stack([phantom.t1_ms, phantom.t2_ms])
    scan = simulate(
        sequence, truth, tissues_ms, (grid_ms, grid_ms), 100 if sequence == "T2" else 50, seed
    )
    t1_ms, t2_ms = scan.t1_ms, scan.t2_ms  # with no T1 every comparison with it is false
    groups = np.stack(
        [
            (t2_ms <= 30) & ~(t1_ms > 200),
            (t2_ms > 30) & (t2_ms <= 200) & ~((t1_ms <= 200) | (t1_ms > 1800)),
            (t2_ms > 200) & ~(t1_ms < 850),
        ],
        axis=1,
    )
    maps = {"truth": truth} | {m: scan.decompose(method=m).weights @ groups for m in methods}
    rows = [
        {"method": m, "RMSE": root_mean_square(maps[m] - truth)}
        | {
            f"RMSE, {name}": root_mean_square((maps[m] - truth)[:, k])
            for k, name in enumerate(_NAMES)
        }
        for m in methods
    ]
    rivals = [row for row in rows if row["method"] != "spijn"]
    rows = with_ratio(rows, "RMSE over the best rival's", "RMSE", rivals)
    layers = [
        plot.Layer(found[:, k].reshape(10, 10, 1) + 1e-9, f"{method}: {name}", (0, 1 if k else 0.2))
        for method, found in maps.items()
        for k, name in enumerate(_NAMES)
    ]
    return Findings({"weights": plot.map_figure(layers, np.eye(4))}, {"errors": rows})
