"""What each penalty does for the peaks."""

from typing import Any

from experiments.findings import Findings
from jmr import odf, plot


def compare(*, seed: int, layout: Any, size: int, snr: float) -> Findings:
    phantom = odf.fibre_phantom(layout=layout, size=size, snr=snr, seed=seed)
    figures, rows = {}, []
    for penalty in ("l2", "hor", "hor+grad", "hor+iso"):
        fit = odf.fit_odf(
            phantom.series,
            phantom.b_values,
            phantom.directions,
            odf.OdfSettings(penalty=penalty),
            mask=phantom.mask,
            affine=phantom.affine,
        )
        error_deg = odf.angular_errors_deg(fit.peaks, phantom.fibres).mean()
        rows.append({"penalty": penalty, "mean angular error (°)": error_deg})
        backdrop = plot.Layer(fit.gfa, "GFA (no unit)", (0, 3), "gray")
        figures[penalty] = plot.peaks_figure(fit.peaks, backdrop, phantom.affine)
    return Findings(figures, {"errors": rows})
