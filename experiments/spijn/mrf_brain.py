"""§4.5.2 and §4.6.3: every method on a measured fingerprinting slice."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.findings import Findings
from experiments.spijn import pictures
from experiments.spijn.pictures import Panel, in_mask, panels_figure
from jmr import io, relax
from jmr.plot.maps import upright
from jmr.relax.mrf.single_tissue import nearest_level

_POOLS = ("T2 up to 30 ms", "T2 of 30 to 200 ms", "T2 above 200 ms")


def compare(
    *, seed: int, brain: Path, stride: int, steps: int, methods: dict[str, dict[str, Any]]
) -> Findings:
    """`methods` holds each method's settings, and the `figure` that shows its components."""
    signals, dictionary, level, mask = _real_signals(brain, stride, steps)
    t1_ms, t2_ms = dictionary.t1_ms, dictionary.t2_ms
    norms = np.linalg.norm(signals, axis=1)
    pools = pictures.pools_of(np.full_like(t1_ms, np.nan), t2_ms)  # by T2 alone
    figures, rows, totals, shares = {}, [], {}, {}
    for name, given in methods.items():
        fit = relax.decompose(
            signals,
            dictionary.atoms,
            relax.DecompositionSettings(**{k: v for k, v in given.items() if k != "figure"}),
            group=level,
            parameters=np.stack([t1_ms, t2_ms], axis=1),
            seed=seed,
        )
        weights = fit.weights / np.maximum(fit.weights.sum(axis=1, keepdims=True), 1e-30)
        totals[name], shares[name] = weights.sum(axis=0), weights @ pools
        misfit = fit.residual_norm / norms
        rows.append({"method": name, "atoms": len(fit.used_atoms), "residual": misfit.mean()})
        if "figure" in given:
            panels = pictures.component_panels(weights, t1_ms, t2_ms, mask, name)
            figures[given["figure"]] = panels_figure(panels, 4)
        if given["method"] == "nnls":
            figures["figure_4_28"], unrestricted = _beside_two_singular_vectors(
                signals, misfit, mask
            )
            rows.append({"method": "two singular vectors", "residual": unrestricted})
    figures["figure_4_16"] = pictures.atoms_figure(totals, t1_ms, t2_ms)
    panels = [
        Panel(in_mask(own[:, k], mask), f"{name}\n{pool}", "share (ratio)", (0, 1 if k else 0.6))
        for k, pool in enumerate(_POOLS)
        for name, own in shares.items()
    ]
    figures["figure_4_17"] = panels_figure(panels, len(shares))
    return Findings(dict(sorted(figures.items())), {"methods": rows})


def _real_signals(
    folder: Path, stride: int, steps: int
) -> tuple[np.ndarray, relax.Dictionary, np.ndarray, np.ndarray]:
    """The signals, their dictionary, each one's level of B1 (§3.4), and the mask."""
    image = io.read_image(folder / "coefficients.nii.gz")
    series, mask = (
        upright(volume, image.grid.affine)[::stride, ::stride]
        for volume in (image.data, io.read_mask(folder / "mask.nii.gz", image.grid))
    )
    columns: dict[str, Any] = io.read_sequence(folder / "sequence.tsv")
    train = relax.FingerprintTrain(**columns, balanced=True, periodic=True)
    settings = relax.MrfSettings(
        method="match",
        t1_range_ms=(10, 4000),
        t2_range_ms=(4, 2000),
        steps=steps,
        b1_range=(0.7, 1.3),
        b1_step=0.1,
        on_grid=True,
    )
    basis, size_mm = np.load(folder / "basis.npy"), stride * np.array(image.grid.voxel_size_mm)
    match = relax.fit_mrf(series, train, settings, mask=mask, basis=basis, voxel_size_mm=size_mm)
    dictionary, mask = match.dictionary, match.mask
    level = nearest_level(match.b1[mask], dictionary)
    signals = series[mask] @ (basis.T @ np.asarray(dictionary.basis).conj().T)
    best, _ = relax.match_atoms(signals, dictionary.atoms, level)
    return relax.to_real(signals, dictionary.atoms[level, best]), dictionary, level, mask[:, :, 0]


def _beside_two_singular_vectors(
    signals: np.ndarray, nnls_misfit: np.ndarray, mask: np.ndarray
) -> tuple[Figure, float]:
    basis = np.linalg.svd(signals, full_matrices=False)[2][:2]
    misfit = np.linalg.norm(signals - signals @ basis.T @ basis, axis=1)
    misfit /= np.linalg.norm(signals, axis=1)
    excess, title = in_mask(misfit - nnls_misfit, mask), "two singular vectors\nminus NNLS"
    panel = Panel(excess, title, "residual (ratio)", (-0.15, 0.15), "RdBu")
    return panels_figure([panel], 1), float(misfit.mean())
