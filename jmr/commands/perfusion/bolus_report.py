"""The conventional maps and the arterial input, as files and figures."""

import numpy as np

from jmr import perfusion, plot
from jmr.commands.outcome import Outcome
from jmr.commands.perfusion.bolus import Bolus
from jmr.commands.perfusion.options import PerfusionOptions
from jmr.io.files import format_tsv
from jmr.plot.curves import curves_drawing
from jmr.plot.maps import map_drawing, maximum_drawing
from jmr.plot.report import Section
from jmr.scan.voxels import unmask
from jmr.settings.perfusion import LATE_S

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


def add_bolus(
    outcome: Outcome,
    bolus: Bolus,
    tracer: perfusion.Tracer,
    times_s: np.ndarray,
    options: PerfusionOptions,
) -> None:
    assert outcome.grid is not None
    maps, affine = outcome.maps, outcome.grid.affine
    for name, field in _FIELDS.items():
        if (values := getattr(bolus.maps, field)) is not None:
            maps[name] = unmask(values, tracer.mask)
            if field.endswith("_s") and bolus.maps.timed is not None:
                outcome.defined[name] = unmask(bolus.maps.timed, tracer.mask) > 0
    layers = [plot.Layer(maps[name], label) for name, label in _SHOWN.items() if name in maps]
    if "leakage" in maps:
        reach = max(float(np.quantile(np.abs(maps["leakage"][tracer.mask]), 0.99)), 0.01)
        layers.append(
            plot.Layer(maps["leakage"], "leakage (per minute)", (-reach, reach), "coolwarm")
        )
    outcome.sections.append(
        Section("Conventional maps", figure=map_drawing(layers, affine, views=1))
    )
    _add_regions(outcome, bolus.regions, tracer.mask, affine, options)
    _add_input(outcome, bolus, tracer, times_s, affine)


def _add_regions(
    outcome: Outcome,
    regions: perfusion.StrokeRegions,
    mask: np.ndarray,
    affine: np.ndarray,
    options: PerfusionOptions,
) -> None:
    maps, voxel_ml = outcome.maps, abs(float(np.linalg.det(affine[:3, :3]))) / 1000
    late, core = (unmask(region, mask) > 0 for region in (regions.hypoperfused, regions.core))
    maps.update(
        rCBF=unmask(regions.relative_cbf, mask),
        rCBV=unmask(regions.relative_cbv, mask),
        hypoperfused=late,
        core=core,
    )
    late_ml, core_ml = (voxel_ml * int(region.sum()) for region in (late, core))
    outcome.summary.update(
        hypoperfused_ml=late_ml,
        core_ml=core_ml,
        mismatch_ratio=late_ml / core_ml if core_ml else None,
        volume_with_Tmax_over_6_s_ml=voxel_ml * int((maps["Tmax"] > LATE_S).sum()),
    )
    late_s = options.tmax_threshold_s
    layers = [
        plot.Layer(maps["Tmax"], "Tmax (s)", (0, 2 * late_s), outline=late if late_ml else None),
        plot.Layer(maps["rCBF"], "rCBF", (0, 2), outline=core),
    ]
    if core_ml:
        layers.reverse()  # the slices go through the first layer's outline
    text = (
        f"The hypoperfused tissue, with Tmax over {late_s:g} s, is outlined on Tmax and has "
        f"{late_ml:.1f} ml. Its core, with under {100 * options.core_threshold:g} % of the normal "
        f"flow, is outlined on rCBF and has {core_ml:.1f} ml. These volumes are for research, and "
        "have been validated on no patient."
    )
    outcome.sections.append(
        Section("Hypoperfused tissue and core", text, map_drawing(layers, affine))
    )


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
            curves_drawing(curves, "time (s)", "concentration"),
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
    figure = maximum_drawing(plot.Layer(at_peak, label, limits, "gray", bolus.arteries), affine)
    count = int(bolus.arteries.sum())
    text = f"The input is the mean of {count} voxel{'s' * (count > 1)}, outlined in red."
    outcome.sections.append(Section("Arterial voxels", text, figure))


def methods_text(bolus: Bolus, options: PerfusionOptions) -> str:
    source = "the given" if options.aif else "an automatically chosen"
    unmixed = ", corrected for partial volume" * (bolus.blood_share < 1)
    if options.deconvolution == "model":
        way = "the posterior over delayed residues with gamma-distributed transit times"
        way += ", after like curves nearby were averaged" * (options.pooling == "similar")
    else:
        way = f"{options.deconvolution} SVD"
    return (
        f" Blood flow came from {way}, with {source} arterial input{unmixed}."
        + " Leakage was corrected." * (options.leakage == "correct")
        + " Each slice was taken at its own time." * bolus.timed_slices
        + " Voxels that no tracer reached were given no times." * (options.unreached == "blank")
        + " rCBF and rCBV are relative to the median of the tissue that is not hypoperfused."
    )
