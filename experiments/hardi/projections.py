"""Figure 6.1: only with the angular term do the discrete spaces converge uniformly in the order."""

import numpy as np
from scipy import linalg

from experiments.findings import Findings
from jmr import plot
from jmr.odf.sphere.bases import harmonic_basis
from jmr.odf.sphere.harmonics import orders as orders_of


def truncation_error(
    *, seed: int, orders: list[int], highest_frequency: int, fine_order: int = 26
) -> Findings:
    """The most L² norm that the projection takes from a unit of H_hor.

    The unit lies in a fine space, as in §6.1, or has no higher order than the projection keeps.
    Without Grad only the latter converges, and that is what the thesis says of its dashed curves.
    """
    cutoffs = np.unique(np.geomspace(1, highest_frequency, 16).round().astype(int))
    own, fine, rows = {}, {}, []
    for angular in (False, True):
        own[angular] = np.array([_errors(cutoffs, lmax, lmax, angular) for lmax in orders])
        fine[angular] = np.array([_errors(cutoffs, lmax, fine_order, angular) for lmax in orders])
        rows += [
            {
                "order": lmax,
                "with Grad": "yes" if angular else "no",
                "error at the last cutoff": in_own[-1],
                "largest ratio to the lowest order's curve": np.max(in_own / own[angular][0]),
                "fine space: error at the last cutoff": in_fine[-1],
                "fine space: largest ratio to another curve": np.max(in_fine / fine[angular]),
            }
            for lmax, in_own, in_fine in zip(orders, own[angular], fine[angular], strict=True)
        ]
    figure = plot.curves_figure(
        {f"order {lmax}": (cutoffs, own[False][n]) for n, lmax in enumerate(orders)},
        "spatial cutoff frequency (periods per image)",
        "norm of the projection's error (ratio)",
    )
    axes = figure.axes[0]
    for line, errors in zip(list(axes.lines), fine[True], strict=True):
        line.set_linestyle("--")
        axes.plot(cutoffs, errors, color=line.get_color())
    axes.legend(frameon=False, fontsize="small", ncols=2, title="solid: with Grad; dashed: without")
    return Findings({"figure_6.1": figure}, {"errors": rows})


def _errors(cutoffs: np.ndarray, kept_order: int, fine_order: int, angular: bool) -> np.ndarray:
    """The Gramian splits by the frequency k, and with k along z also by the harmonics' index m.

    It grows with |k|, so of the frequencies that are left out, the first loses most.
    """
    basis, order = harmonic_basis(fine_order), orders_of(fine_order)
    index = np.arange(len(order)) - order * (order + 1) // 2
    at_rest = basis.gram + angular * basis.stiffness

    def loss(frequency: float, highest_kept: int) -> float:
        whole, norms = at_rest + frequency**2 * basis.moments[2, 2], []
        for m in range(fine_order + 1):
            gram, kept = whole[index == m][:, index == m], order[index == m] <= highest_kept
            rest = np.eye(len(gram))
            rest[kept] -= np.linalg.solve(gram[kept][:, kept], gram[kept])
            norms.append(linalg.eigvalsh(rest.T @ rest, gram)[-1])
        return float(np.sqrt(max(*norms, 0)))

    within = np.maximum.accumulate([loss(k, kept_order) for k in (0, *cutoffs)])[1:]
    return np.maximum(within, [loss(k + 1, -1) for k in cutoffs])
