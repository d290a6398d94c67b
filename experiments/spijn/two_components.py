"""§4.1: equal mixtures of two tissues, and Tables 4.1 and 4.2."""

import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.findings import Findings, root_mean_square, with_ratio
from experiments.spijn.trains import ECHOES_MS, Atoms, Grid, Simulation, simulate
from jmr import InputError, relax

_VOXELS = 25
_TISSUES_MS = np.array([[305.0, 1005.0], [50.3, 205.0]])
_T1_GRID_MS = tuple(np.r_[10:90:5, 90:1000:10, 1000:1500:20, 1500:2951:50].astype(float))
_T2_GRID_MS = tuple(np.r_[2:10:2, 10:150:5, 150:200:10, 200:500:50].astype(float))  # 43 values
_PUBLISHED = tomllib.loads((Path(__file__).parent / "published" / "tables_4.toml").read_text())


def mixtures(
    sequence: str,
    first: np.ndarray,
    snr: float,
    seed: int,
    stride: int,
    tissues_ms: np.ndarray = _TISSUES_MS,
    echoes_ms: Grid = ECHOES_MS,
) -> Simulation:
    """`first` is each voxel's share of the first tissue. `stride` thins out the grid of T1."""
    fractions = np.stack([first, 1 - first], axis=1)
    grids_ms = _T1_GRID_MS[stride - 1 :: stride], _T2_GRID_MS
    return simulate(sequence, fractions, tissues_ms, grids_ms, snr, seed, echoes_ms)


def tissues(atoms: Atoms) -> list[np.ndarray]:
    """The atoms that count as each tissue. The rest are outliers."""
    t1_ms, t2_ms = atoms.t1_ms, atoms.t2_ms
    return [(t2_ms < 125) & ~(t1_ms >= 650), (t2_ms >= 125) & ~(t1_ms < 650)]


def _most_components(method: str, sequence: str) -> int:
    """The thesis's pursuits take as many atoms as its NNLS, so their limit is not reached.

    Our train resolves more, and NNLS takes 8 or 9 in a voxel and more over all. A limit below that
    cuts a pursuit short among its first, far-off atoms, so ours leave the same room.
    """
    if method == "bayesian":
        return 4 if sequence == "T2" else 5
    return 20 if method == "jrnnomp" else 12


def table(
    *,
    seed: int,
    sequence: str,
    snr: float,
    methods: list[str],
    strengths: dict[str, dict[str, float]],
    probes: dict[str, list[str]],
    stride: int = 1,
) -> Findings:
    """`strengths` holds SPIJN's λ, by method and SNR.

    `probes` names, by SNR, further rows that each change one of the thesis's settings.
    """

    def scan_of(echoes_ms: Grid = ECHOES_MS) -> Simulation:
        return mixtures(sequence, np.full(_VOXELS, 0.5), snr, seed, stride, echoes_ms=echoes_ms)

    def row(name: str, scan: Simulation, fit: relax.Decomposition) -> dict[str, Any]:
        published = _PUBLISHED[sequence].get(f"{snr:g}", {}).get(name.split(",")[0], [None] * 4)
        scores = _scores(np.abs(fit.weights), scan.atoms, published)
        return {"method": name, **scores, "relative error": scan.misfit(fit)}

    scan, rows = scan_of(), []
    for method in methods:
        if method in strengths:
            fit = scan.spijn(strengths[method][f"{snr:g}"], method)
        else:
            fit = scan.voxel_wise(method, _most_components(method, sequence))
        rows.append(row(method, scan, fit))
    rivals = [own for own in rows if own["method"] not in strengths]
    for name in probes.get(f"{snr:g}", []):
        rows.append(row(name, *_probe(name, scan_of, strengths["spijn"][f"{snr:g}"])))
    rows = with_ratio(rows, "RMSE over the best rival's", "RMSE of the weights", rivals)
    return Findings(tables={"table": rows})


def _probe(
    name: str, scan_of: Callable[..., Simulation], strength: float
) -> tuple[Simulation, relax.Decomposition]:
    match name:
        case "nnls, echoes 13 ms apart":
            scan = scan_of(echoes_ms=tuple(1.3 * np.array(ECHOES_MS)))
            return scan, scan.decompose(method="nnls")
        case "spijn, started from the mean signal":
            scan = scan_of()
            mean = np.tile(scan.signals.mean(axis=0), (_VOXELS, 1))
            return scan, scan.spijn(strength, first=mean)
        case "spijn, least λ for two atoms":  # where §4.6.2 finds the fastest convergence
            scan = scan_of()
            fits = (scan.spijn(own) for own in np.geomspace(0.01, 10, 31))
            return scan, next(fit for fit in fits if len(fit.used_atoms) <= 2)
    raise InputError(f"There is no probe '{name}'.")


def _scores(weights: np.ndarray, atoms: Atoms, published: list[Any]) -> dict[str, Any]:
    row, errors, gaps = {}, [], []
    for number, members in enumerate(tissues(atoms), start=1):
        amounts = weights @ members
        t2_ms = (weights @ (members * atoms.t2_ms))[amounts > 0] / amounts[amounts > 0]
        shares = amounts / np.maximum(weights.sum(axis=1), 1e-30)
        row[f"weight {number}"], row[f"its deviation {number}"] = shares.mean(), shares.std()
        row[f"paper weight {number}"] = published[number - 1]
        row[f"T2 {number} (ms)"] = t2_ms.mean() if len(t2_ms) else None
        row[f"paper T2 {number}"] = published[number + 1]
        errors.append(shares - 0.5)
        if published[number - 1] is not None:
            gaps.append(abs(shares.mean() - published[number - 1]))
    return row | {
        "atoms": np.count_nonzero(weights, axis=1).mean(),
        "gap to the paper's weights": max(gaps, default=None),
        "RMSE of the weights": root_mean_square(np.array(errors)),
    }
