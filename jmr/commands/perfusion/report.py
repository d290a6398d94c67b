"""The fields and the lesion of `jmr perfusion`, as maps, tables and figures."""

import functools
from dataclasses import replace

import numpy as np

from jmr import io, perfusion, plot
from jmr.commands.outcome import Outcome
from jmr.commands.perfusion import bolus_report
from jmr.commands.perfusion.bolus import Bolus
from jmr.commands.perfusion.frames import Frames
from jmr.commands.perfusion.options import PerfusionOptions
from jmr.commands.simulated import sidecar_text
from jmr.io.acquisition.timing import even_spacing_s
from jmr.io.files import format_tsv
from jmr.plot.curves import curves_drawing
from jmr.plot.maps import DIRECTION_KEY, map_drawing
from jmr.plot.report import Section
from jmr.scan import Check

_LOWER_IN_A_LESION = {
    "speed": True,
    "diffusivity": True,
    "clearance": True,
    "CBF": True,
    "CBV": True,
    "MTT": False,
    "TTP": False,
    "Tmax": False,
}


def _grid(outcome: Outcome) -> io.Grid:
    assert outcome.grid is not None
    return outcome.grid


def add_preparation(outcome: Outcome, tracer: perfusion.Tracer, frames: Frames) -> None:
    outcome.maps["mask"], numbers = tracer.mask, frames.numbers.tolist()
    outcome.summary.update(
        voxels=int(tracer.mask.sum()),
        frame_time_s=round(float(np.ptp(frames.times_s) / np.ptp(numbers)), 9),
        dummy_frames=tracer.dummy_frames and numbers[tracer.dummy_frames - 1] + 1,
        arrival_frame=tracer.arrival and numbers[tracer.arrival],
    )
    if frames.left_out:
        outcome.summary["left_out_frames"] = list(frames.left_out)


def add_transport(
    outcome: Outcome, fit: perfusion.PerfusionFit, tracer: perfusion.Tracer, frames: Frames
) -> None:
    times_s = frames.times_s
    first = len(times_s) - fit.predicted.shape[3]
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
    )
    outcome.files["predicted.nii.gz"] = functools.partial(
        io.write_image, data=fit.predicted, grid=grid, frame_time_s=even_spacing_s(times_s[first:])
    )
    outcome.files["predicted.json"] = sidecar_text(FrameTimesStart=times_s[first:].tolist())
    outcome.summary.update(
        first_fitted_frame=int(frames.numbers[first]),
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
    if fit.clearance_per_s is not None:
        maps["clearance"] = fit.clearance_per_s
        layers.append(plot.Layer(fit.clearance_per_s, "clearance (per second)"))
        outcome.summary["mean_clearance_per_s"] = float(fit.clearance_per_s[fit.mask].mean())
    if fit.transport_gain is not None:
        maps["transport_gain"] = fit.transport_gain
        label = "share of the held-out error that transport removes"
        layers.append(plot.Layer(fit.transport_gain, label, (0, 1), "cividis"))
        outcome.summary["transport_gain"] = fit.overall_transport_gain
    outcome.sections.append(Section("The fields", figure=map_drawing(layers, grid.affine)))
    curves = {
        "measured": (times_s, tracer.concentration[fit.mask].mean(axis=0)),
        "predicted from the first fitted frame": (
            times_s[first:],
            fit.predicted[fit.mask].mean(axis=0),
        ),
    }
    # On any other scale, a constant mean would show only its noise.
    figure = curves_drawing(curves, "time (s)", "mean concentration", from_zero=True)
    outcome.sections.append(Section("Over time", figure=figure))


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
    name, unit = ("Tmax", "s") if "Tmax" in maps else ("speed", "mm/s")
    layers = [regions, plot.Layer(maps[name], f"{name} ({unit})", colours="magma")]
    outcome.sections.append(
        Section(
            "Lesion",
            figure=map_drawing(layers, affine, views=1),
            tables={"Against the mirror image": rows},
        )
    )
    for title, kind in (("values", "value_roc"), ("ratios between the hemispheres", "ratio_roc")):
        curves = {name: tuple(getattr(contrast, kind)) for name, contrast in contrasts.items()}
        outcome.sections.append(
            Section(
                f"ROC of the {title}",
                figure=curves_drawing(curves, "false positive rate", "true positive rate"),
            )
        )


def finished(
    outcome: Outcome,
    fit: perfusion.PerfusionFit | None,
    bolus: Bolus | None,
    tracer: perfusion.Tracer,
    options: PerfusionOptions,
    checks: tuple[Check, ...],
) -> Outcome:
    """With its convergence, its methods text, and the fits' checks after those of the scan."""
    baseline = f"the mean of {tracer.baseline_frames} baseline frames"
    methods = {
        "dsc": f"Concentration was taken as −ln(S/S₀), with S₀ {baseline}.",
        "ct": f"Concentration was taken as the rise above {baseline}.",
    }.get(tracer.signal, "")
    if "motion.tsv" in outcome.files:
        methods = f"The frames were realigned rigidly, by their local correlation. {methods}"
    if fit is not None:
        arrives = bolus is not None and bolus.in_blood
        methods += _transport_text(fit, outcome.summary["first_fitted_frame"], arrives, options)
        checks += fit.checks
    if bolus is not None:
        methods += bolus_report.methods_text(bolus, options)
        checks += bolus.checks
    return replace(outcome, methods=methods.strip(), checks=checks, convergence=fit)


def _transport_text(
    fit: perfusion.PerfusionFit, first: int, arrives: bool, options: PerfusionOptions
) -> str:
    if options.method == "potential":
        scheme = "as the curl of a smooth potential, with fourth-order differences and L-BFGS"
    elif options.optimiser == "adam":
        scheme = "with the published fields, upwind scheme and loss, by Adam on blurred potentials"
    else:
        scheme = "as published, with upwind differences and stochastic descent"
    text = (
        " A divergence-free velocity and a non-negative diffusivity were fitted to the frames from "
        f"{first} on through the advection-diffusion equation, {scheme}, over windows of "
        f"{fit.window} frames (P. Liu, Y. Z. Lee, S. R. Aylward and M. Niethammer, Perfusion "
        "Imaging: An Advection Diffusion Approach, IEEE Trans Med Imaging 40:3424, 2021)."
    )
    if options.exchanges:
        arrival = ", and local arrival from the arterial input" * arrives
        text += f" The equation also had a smooth, non-negative clearance{arrival}."
    return text
