"""§4.2 and the appendix: a ramp between two tissues."""

import numpy as np
from matplotlib.figure import Figure

from experiments.findings import Findings, root_mean_square
from experiments.spijn.pictures import Panel, panels_figure, times_label
from experiments.spijn.trains import Simulation
from experiments.spijn.two_components import mixtures, tissues
from jmr import relax

_TISSUES_MS = np.array([[300.0, 1000.0], [50.3, 205.0]])
_FIRST = np.tile(np.clip((14 - np.arange(17)) / 12, 0, 1)[:, None], 7)
_TRUTH = (_FIRST, 1 - _FIRST)
_MATCHING_SNR = 5
_NUMBERS = {"MRF500": ("4_2", "4_3", "4_4", "4_5"), "T2": ("A_1", "A_2", "A_3", "A_4")}
_SNRS = (100, 10, 3)


def compare(
    *,
    seed: int,
    sequence: str,
    strength: float,
    snrs: list[float],
    stride: int = 1,
    draw: bool = True,
) -> Findings:
    def scan_at(snr: float) -> Simulation:
        return mixtures(sequence, _FIRST.ravel(), snr, seed, stride, _TISSUES_MS)

    figures, rows = {}, []
    numbers = dict(zip(_SNRS, _NUMBERS[sequence][1:], strict=True))
    for snr in snrs:
        scan, panels = scan_at(snr), []
        for name, fit in {
            "spijn": scan.spijn(strength),
            "jrnnomp, K = 4": scan.decompose(method="jrnnomp", segments=2, max_components=4),
            "jrnnomp, K = 8": scan.decompose(method="jrnnomp", segments=2, max_components=8),
        }.items():
            own = _error_panels(scan, fit, f"{name}, SNR {snr:g}")
            row = {"snr": snr, "method": name, "components": len(fit.used_atoms)}
            row["RMSE"] = root_mean_square(np.array([panel.image for panel in own]))
            rows.append(row | {"T2 found (ms)": np.sort(scan.atoms.t2_ms[fit.used_atoms])})
            panels += own
        if draw:
            name = f"figure_{numbers[snr]}" if snr in numbers else f"snr_{snr:g}"
            figures[name] = panels_figure(panels, 2)
    if draw:
        figures[f"figure_{_NUMBERS[sequence][0]}"] = _matching_figure(scan_at(_MATCHING_SNR))
    if draw and sequence != "T2":
        truth = zip(_TRUTH, _TISSUES_MS.T, strict=True)
        panels = [Panel(image, times_label(*ms), "weight (ratio)") for image, ms in truth]
        figures["figure_4_1"] = panels_figure(panels, 2)
    return Findings(dict(sorted(figures.items())), {"errors": rows})


def _error_panels(scan: Simulation, fit: relax.Decomposition, name: str) -> list[Panel]:
    panels, atoms = [], scan.atoms
    for members, truth in zip(tissues(atoms), _TRUTH, strict=True):
        usage, found = fit.weights.sum(axis=0) * members, "not found"
        if usage.any():
            found = times_label(*(usage @ ms / usage.sum() for ms in (atoms.t1_ms, atoms.t2_ms)))
        error = np.abs((fit.weights @ members).reshape(truth.shape) - truth)
        panels.append(Panel(error, f"{name}\n{found}", "|error| (ratio)"))
    return panels


def _matching_figure(scan: Simulation) -> Figure:
    best, scale = relax.match_atoms(scan.signals, scan.atoms.signals)
    maps = {"M0 (ratio)": scale, "T1 (ms)": scan.atoms.t1_ms[best]}
    maps["T2 (ms)"] = scan.atoms.t2_ms[best]
    panels = [
        Panel(values.reshape(_FIRST.shape), f"one atom, SNR {_MATCHING_SNR}", label, (None, None))
        for label, values in maps.items()
        if np.isfinite(values).all()
    ]
    return panels_figure(panels, len(panels))
