"""The maps, tables and figures of `jmr perfusion`."""

import functools
from dataclasses import replace

import numpy as np

from jmr import io, perfusion, plot
from jmr.commands.outcome import Outcome
from jmr.commands.perfusion.options import PerfusionOptions
from jmr.io.files import format_tsv
from jmr.plot.maps import DIRECTION_KEY
from jmr.plot.report import Section
from jmr.scan.voxels import unmask

_LOWER_IN_A_LESION = {
    "speed": True,
    "diffusivity": True,
    "CBF": True,
    "CBV": True,
    "MTT": False,
    "TTP": False,
    "Tmax": False,
}


def _grid(outcome: Outcome) -> io.Grid:
    assert outcome.grid is not None
    return outcome.grid


def add_transport(
    outcome: Outcome, fit: perfusion.PerfusionFit, tracer: perfusion.Tracer, frame_time_s: float
) -> None:
    grid, maps = _grid(outcome), outcome.maps
    velocity = grid.to_world(fit.velocity_mm_s)
    maps.update(
        velocity=velocity,
        speed=np.linalg.norm(velocity, axis=-1),
        direction_rgb=plot.direction_colours(velocity),
        velocity_support=fit.velocity_support,
        diffusivity=fit.diffusivity_mm2_s,
        peclet=fit.peclet,
        inverse_peclet=fit.inverse_peclet,
        MAPE=fit.percentage_error,
        mask=fit.mask,
    )
    outcome.files["predicted.nii.gz"] = functools.partial(
        io.write_image, data=fit.predicted, grid=grid, frame_time_s=frame_time_s
    )
    outcome.summary.update(
        voxels=int(fit.mask.sum()),
        frame_time_s=frame_time_s,
        dummy_frames=tracer.dummy_frames,
        arrival_frame=tracer.arrival,
        first_fitted_frame=tracer.start,
        mean_speed_mm_per_s=float(maps["speed"][fit.mask].mean()),
        mean_diffusivity_mm2_per_s=float(maps["diffusivity"][fit.mask].mean()),
        MAPE_percent=float(fit.percentage_error[fit.mask].mean()),
        held_out_error_relative_to_no_change=fit.held_out_error,
    )
    layers = [
        plot.Layer(maps["speed"], "speed (mm/s)", colours="magma"),
        plot.Layer(maps["direction_rgb"], DIRECTION_KEY),
        plot.Layer(
            fit.velocity_support, "share of the velocity decided by data", (0, 1), "cividis"
        ),
        plot.Layer(maps["diffusivity"], "diffusivity (mm²/s)"),
    ]
    outcome.sections.insert(
        0, Section("Velocity and diffusivity", figure=plot.map_figure(layers, grid.affine))
    )
    times_s = frame_time_s * np.arange(tracer.concentration.shape[3])
    curves = {
        "measured": (times_s, tracer.concentration[fit.mask].mean(axis=0)),
        "predicted from the first fitted frame": (
            times_s[tracer.start :],
            fit.predicted[fit.mask].mean(axis=0),
        ),
    }
    outcome.sections.insert(
        1, Section("Over time", figure=plot.curves_figure(curves, "time (s)", "mean concentration"))
    )


def add_bolus(
    outcome: Outcome,
    bolus: perfusion.BolusMaps,
    tracer: perfusion.Tracer,
    aif: np.ndarray,
    frame_time_s: float,
) -> None:
    layers, times_s = [], frame_time_s * np.arange(len(aif))
    for name, unit, values in (
        ("CBF", "ml/100 ml/min", bolus.cbf_ml_100ml_min),
        ("CBV", "ml/100 ml", bolus.cbv_ml_100ml),
        ("MTT", "s", bolus.mtt_s),
        ("TTP", "s", bolus.ttp_s),
        ("Tmax", "s", bolus.tmax_s),
    ):
        outcome.maps[name] = unmask(values, tracer.mask)
        layers.append(plot.Layer(outcome.maps[name], f"{name} ({unit})"))
    outcome.files["aif.tsv"] = format_tsv({"time_s": times_s, "concentration": aif})
    outcome.sections.append(
        Section("Conventional maps", figure=plot.map_figure(layers, _grid(outcome).affine, views=1))
    )
    outcome.sections.append(
        Section(
            "Arterial input",
            figure=plot.curves_figure({"": (times_s, aif)}, "time (s)", "concentration"),
        )
    )


def add_lesion(outcome: Outcome, lesion: np.ndarray, midline: perfusion.Midline) -> None:
    affine, maps = _grid(outcome).affine, outcome.maps
    contrasts = {
        name: perfusion.lesion_contrast(
            maps[name], lesion, maps["mask"], midline, affine, lower_in_lesion=lower
        )
        for name, lower in _LOWER_IN_A_LESION.items()
        if name in maps
    }
    rows = [{"map": name, **contrast.numbers()} for name, contrast in contrasts.items()]
    outcome.files["lesion.tsv"] = format_tsv({key: [row[key] for row in rows] for key in rows[0]})
    outcome.summary.update(
        midline_normal=midline.normal.round(4).tolist(), midline_offset_mm=midline.offset_mm
    )
    regions = plot.Layer(
        lesion + 0.5 * maps["contralateral"], "1: lesion; 0.5: its mirror image", (0, 1)
    )
    layers = [regions, plot.Layer(maps["speed"], "speed (mm/s)", colours="magma")]
    outcome.sections.append(
        Section(
            "Lesion",
            figure=plot.map_figure(layers, affine, views=1),
            tables={"Against the mirror image": rows},
        )
    )
    for title, kind in (("values", "value_roc"), ("ratios between the hemispheres", "ratio_roc")):
        curves = {name: tuple(getattr(contrast, kind)) for name, contrast in contrasts.items()}
        outcome.sections.append(
            Section(
                f"ROC of the {title}",
                figure=plot.curves_figure(curves, "false positive rate", "true positive rate"),
            )
        )


def finished(
    outcome: Outcome,
    fit: perfusion.PerfusionFit,
    bolus: perfusion.BolusMaps | None,
    tracer: perfusion.Tracer,
    options: PerfusionOptions,
) -> Outcome:
    """With its checks, its convergence and its methods text."""
    baseline = f"the mean of {tracer.baseline_frames} baseline frames"
    conversion = {
        "dsc": f"Concentration was taken as −ln(S/S₀), with S₀ {baseline}. ",
        "ct": f"Concentration was taken as the rise above {baseline}. ",
    }.get(tracer.signal, "")
    scheme = {
        "potential": "as the curl of a smooth potential, with fourth-order differences and L-BFGS",
        "piano": "as published, with upwind differences and stochastic descent",
    }[options.method]
    methods = (
        f"{conversion}A divergence-free velocity and a non-negative diffusivity were fitted to "
        f"the frames from {tracer.start} on through the advection-diffusion equation, {scheme}, "
        f"over windows of {fit.window} frames (P. Liu, Y. Z. Lee, S. R. Aylward and M. "
        "Niethammer, Perfusion Imaging: An Advection Diffusion Approach, IEEE Trans Med Imaging "
        "40:3424, 2021)."
    )
    if "CBF" in outcome.maps:
        source = "the given" if options.aif else "an automatically chosen"
        methods += (
            f" Blood flow came from {options.deconvolution} SVD with {source} arterial input."
        )
    checks = fit.checks + (() if bolus is None else bolus.checks)
    return replace(outcome, methods=methods, checks=checks, convergence=fit)
