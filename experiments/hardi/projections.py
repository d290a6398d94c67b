"""Figure 6.1: only with the angular term do the discrete spaces converge uniformly in the order."""

import numpy as np

from experiments.findings import Findings
from jmr import plot
from jmr.odf.sphere.bases import harmonic_basis


def truncation_error(*, seed: int, orders: list[int], highest_frequency: int) -> Findings:
    """The most L² norm that a unit of H_hor can hold beyond a spatial frequency.

    The Gramian splits by frequency k, depends only on |k| and grows with it, so that is the root
    of the inverse of its least eigenvalue at the first frequency left out.
    """
    cutoffs = np.unique(np.geomspace(1, highest_frequency, 16).round().astype(int))
    curves, rows = {}, []
    for lmax in orders:
        basis = harmonic_basis(lmax)
        grams = basis.gram + np.multiply.outer((cutoffs + 1.0) ** 2, basis.moments[2, 2])
        for angular in (False, True):
            errors = np.linalg.eigvalsh(grams + angular * basis.stiffness)[:, 0] ** -0.5
            curves[angular, lmax] = (cutoffs, errors)
            rows.append(
                {
                    "order": lmax,
                    "with Grad": "yes" if angular else "no",
                    "error at the last cutoff": errors[-1],
                    "largest ratio to the lowest order's curve": np.max(
                        errors / curves[angular, orders[0]][1]
                    ),
                }
            )
    figure = plot.curves_figure(
        {f"order {lmax}": curves[False, lmax] for lmax in orders},
        "spatial cutoff frequency (dashed: without Grad)",
        "norm of the projection's error",
    )
    for line, lmax in zip(list(figure.axes[0].lines), orders, strict=True):
        line.set_linestyle("--")
        figure.axes[0].plot(*curves[True, lmax], color=line.get_color())
    return Findings({"figure_6.1": figure}, {"errors": rows})
