"""The conventional maps and the arterial input, as files and figures."""

import numpy as np

from jmr import perfusion, plot
from jmr.commands.outcome import Outcome
from jmr.commands.perfusion.bolus import Bolus
from jmr.commands.perfusion.options import PerfusionOptions
from jmr.io.files import format_tsv
from jmr.plot.maps import maximum_figure
from jmr.plot.report import Section
from jmr.scan.voxels import unmask

_FIELDS = {
    "CBF": "cbf_ml_100ml_min",
    "CBV": "cbv_ml_100ml",
    "MTT": "mtt_s",
    "TTP": "ttp_s",
    "Tmax": "tmax_s",
    "delay": "delay_s",
    "leakage": "leakage_per_min",
    "CBFsd": "cbf_sd_ml_100ml_min",
    "CBVsd": "cbv_sd_ml_100ml",
    "MTTsd": "mtt_sd_s",
    "Tmaxsd": "tmax_sd_s",
}
_SHOWN = {
    "CBF": "CBF (ml/100 ml/min)",
    "CBV": "CBV (ml/100 ml)",
    "MTT": "MTT (s)",
    "MTTsd": "standard deviation of MTT (s)",
    "TTP": "TTP (s)",
    "Tmax": "Tmax (s)",
}
_LATE_S = 6.0  # the usual threshold for tissue at risk


def add_bolus(
    outcome: Outcome, bolus: Bolus, tracer: perfusion.Tracer, times_s: np.ndarray
) -> None:
    assert outcome.grid is not None
    maps, affine = outcome.maps, outcome.grid.affine
    for name, field in _FIELDS.items():
        if (values := getattr(bolus.maps, field)) is not None:
            maps[name] = unmask(values, tracer.mask)
    layers = [plot.Layer(maps[name], label) for name, label in _SHOWN.items() if name in maps]
    if "leakage" in maps:
        reach = max(float(np.quantile(np.abs(maps["leakage"][tracer.mask]), 0.99)), 0.01)
        layers.append(
            plot.Layer(maps["leakage"], "leakage (per minute)", (-reach, reach), "coolwarm")
        )
    outcome.sections.append(
        Section("Conventional maps", figure=plot.map_figure(layers, affine, views=1))
    )

    voxel_ml = abs(np.linalg.det(affine[:3, :3])) / 1000
    outcome.summary["volume_with_Tmax_over_6_s_ml"] = float(
        voxel_ml * (maps["Tmax"] > _LATE_S).sum()
    )
    _add_input(outcome, bolus, tracer, times_s, affine)


def _add_input(
    outcome: Outcome,
    bolus: Bolus,
    tracer: perfusion.Tracer,
    times_s: np.ndarray,
    affine: np.ndarray,
) -> None:
    aif, tissue = bolus.aif, tracer.concentration[tracer.mask].mean(axis=0)
    outcome.files["aif.tsv"] = format_tsv(
        {"time_s": aif.times_s, "concentration": aif.concentration}
    )
    curves = {"arterial input": (aif.times_s, aif.concentration)}
    if bolus.blood_share < 1:
        outcome.summary["blood_share_of_arterial_signal"] = bolus.blood_share
    magnified = aif.concentration.max() / 2 / tissue.max()
    curves[f"mean of the mask, times {magnified:.2g}"] = (times_s, magnified * tissue)
    outcome.sections.append(
        Section(
            "Arterial input",
            "A sound input rises before the tissue does, and is narrower.",
            plot.curves_figure(curves, "time (s)", "concentration"),
        )
    )
    if bolus.arteries is None:
        return
    outcome.maps["aif_voxels"] = bolus.arteries
    # Arteries are a few scattered voxels, which a slice would miss and a projection shows.
    at_peak = tracer.concentration[
        ..., np.abs(times_s - aif.times_s[aif.concentration.argmax()]).argmin()
    ]
    label, limits = "highest concentration at the input's peak", (0, float(at_peak.max()))
    figure = maximum_figure(plot.Layer(at_peak, label, limits, "gray", bolus.arteries), affine)
    count = int(bolus.arteries.sum())
    text = f"The input is the mean of {count} voxel{'s' * (count > 1)}, outlined in red."
    outcome.sections.append(Section("Arterial voxels", text, figure))


def methods_text(bolus: Bolus, options: PerfusionOptions) -> str:
    source = "the given" if options.aif else "an automatically chosen"
    unmixed = ", corrected for partial volume" * (bolus.blood_share < 1)
    if options.deconvolution == "model":
        way = "the posterior over delayed residues with gamma-distributed transit times"
        way += ", after like curves within three voxels were averaged" * (
            options.pooling == "similar"
        )
    else:
        way = f"{options.deconvolution} SVD"
    return (
        f" Blood flow came from {way}, with {source} arterial input{unmixed}."
        + " Leakage was corrected." * (options.leakage == "correct")
        + " Each slice was taken at its own time." * bolus.timed_slices
    )
