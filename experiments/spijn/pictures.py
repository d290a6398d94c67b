"""Grids of small images, and the atoms that a method used."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

POOLS = ("myelin water", "tissue water", "free water")
_POOL_T1_MS = np.array([[0, 200], [200, 1800], [850, np.inf]])
_POOL_T2_MS = np.array([[0, 30], [30, 200], [200, np.inf]])
_POOL_COLOURS = ("tab:blue", "tab:green", "tab:red")


@dataclass(frozen=True)
class Panel:
    """`image` is (x, y), and blank where it is NaN. `label` names its quantity and unit."""

    image: np.ndarray
    title: str
    label: str
    limits: tuple[float | None, float | None] = (0, None)
    colours: str = "viridis"


def panels_figure(panels: Sequence[Panel], across: int) -> Figure:
    down, (width, height) = -(-len(panels) // across), panels[0].image.shape
    inches = (2.9 * across, (0.65 + 1.9 * height / width) * down)
    figure = Figure(figsize=inches, layout="constrained")
    for place, panel in enumerate(panels, start=1):
        axes = figure.add_subplot(down, across, place)
        low, high = panel.limits
        shown = axes.imshow(panel.image.T, panel.colours, vmin=low, vmax=high, origin="lower")
        axes.set_title(panel.title, size=9)
        axes.set_axis_off()
        figure.colorbar(shown, shrink=0.85).set_label(panel.label, size=8)
    return figure


def times_label(t1_ms: float, t2_ms: float) -> str:
    return f"T1 {t1_ms:.0f} ms, " * bool(np.isfinite(t1_ms)) + f"T2 {t2_ms:.0f} ms"


def in_mask(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    image = np.full(mask.shape, np.nan)
    image[mask] = values
    return image


def component_panels(
    weights: np.ndarray, t1_ms: np.ndarray, t2_ms: np.ndarray, mask: np.ndarray, name: str = ""
) -> list[Panel]:
    """Each used atom's share of the voxels, in order of T2."""
    used, totals = np.flatnonzero(weights.any(axis=0)), np.maximum(weights.sum(axis=1), 1e-30)
    return [
        Panel(
            in_mask(weights[:, atom] / totals, mask),
            f"{name}\n{times_label(t1_ms[atom], t2_ms[atom])}".strip(),
            "share (ratio)",
        )
        for atom in map(int, used[np.argsort(t2_ms[used])])
    ]


def pools_of(t1_ms: np.ndarray, t2_ms: np.ndarray) -> np.ndarray:
    """Which of the `POOLS` of §4.3 each atom belongs to. Some belong to none."""
    t1_ms, t2_ms = t1_ms[:, None], t2_ms[:, None]
    outside = (t1_ms <= _POOL_T1_MS[:, 0]) | (t1_ms > _POOL_T1_MS[:, 1])
    return ~outside & (t2_ms > _POOL_T2_MS[:, 0]) & (t2_ms <= _POOL_T2_MS[:, 1])


def atoms_figure(
    totals: Mapping[str, np.ndarray],
    t1_ms: np.ndarray,
    t2_ms: np.ndarray,
    truth_ms: np.ndarray | None = None,
) -> Figure:
    """For each method, a dot for each atom, whose area grows with its summed weight."""
    across = min(len(totals), 4 if len(totals) > 6 else 3)
    down = -(-len(totals) // across)
    figure = Figure(figsize=(3.2 * across, 3 * down), layout="constrained")
    reach_ms = [(0.7 * times.min(), 1.4 * times.max()) for times in (t1_ms, t2_ms)]
    for place, (name, total) in enumerate(totals.items(), start=1):
        axes, used = figure.add_subplot(down, across, place), total > 0
        for t1, t2, colour in zip(_POOL_T1_MS, _POOL_T2_MS, _POOL_COLOURS, strict=True):
            (left, right), (low, high) = t1.clip(*reach_ms[0]), t2.clip(*reach_ms[1])
            axes.add_patch(Rectangle((left, low), right - left, high - low, fill=False, ec=colour))
        areas = 2 + 400 * total[used] / total.sum()
        axes.scatter(t1_ms[used], t2_ms[used], areas, "black", alpha=0.5, linewidths=0)
        if truth_ms is not None:
            axes.plot(*truth_ms, "x", color="tab:orange")
        axes.set(xscale="log", yscale="log", xlim=reach_ms[0], ylim=reach_ms[1])
        axes.set(xlabel="T1 (ms)", ylabel="T2 (ms)", title=name)
    return figure
