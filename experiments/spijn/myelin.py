"""Myelin water maps by each method."""

from typing import Any

from experiments.findings import Findings, root_mean_square
from jmr import plot, relax


def accuracy(*, seed: int, size: int, snrs: list[float], methods: list[Any]) -> Findings:
    rows = []
    for snr in snrs:
        phantom = relax.myelin_phantom(size=size, snr=snr, seed=seed)
        for method in methods:
            fit = relax.fit_myelin(
                phantom.series,
                phantom.train,
                relax.MyelinSettings(method=method),
                mask=phantom.mask,
                voxel_size_mm=phantom.voxel_size_mm,
            )
            error = 100 * (fit.myelin_fraction - phantom.myelin_fraction)[phantom.mask]
            rows.append({"SNR": snr, "method": method, "RMSE": root_mean_square(error)})
    curves = {m: (snrs, [row["RMSE"] for row in rows if row["method"] == m]) for m in methods}
    figure = plot.curves_figure(curves, "SNR", "RMSE (points)", log_x=True)
    return Findings({"error": figure}, {"error": rows})
