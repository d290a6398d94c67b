"""The maps, tables, figures and words that `jmr myelin` writes."""

from jmr import io, plot, relax
from jmr.commands.components import component_section, component_table, describe
from jmr.commands.myelin.options import MyelinOptions
from jmr.commands.outcome import Outcome
from jmr.io.files import format_tsv
from jmr.plot.curves import fits_drawing
from jmr.plot.drawing.svg import Drawing
from jmr.plot.maps import map_drawing
from jmr.plot.report import Section
from jmr.scan.voxels import unmask

_ABOUT_DECAYS = "Dots are measured echoes, and lines their fits."
_LOBES = (
    "Each train was denoised along the principal axes of its neighbourhood, under a Gaussian "
    "window of 1.6 voxels, and freed of Rician bias. Fractions are posterior means under a fixed "
    "prior of spectra with log-normal lobes, in which a lobe counts where its centre lies and "
    "the amount of myelin water is free."
)


def myelin_outcome(
    fit: relax.MyelinFit, grid: io.Grid, spacing_ms: float, options: MyelinOptions
) -> Outcome:
    maps = {
        "MWFmap": 100 * fit.myelin_fraction,
        "IEWFmap": 100 * fit.ie_fraction,
        "T2map_myelin": fit.myelin_t2_ms / 1000,
        "T2map_ie": fit.ie_t2_ms / 1000,
        "TB1map": 100 * fit.b1,
        "components": fit.components,
        "residual": fit.residual,
        "mask": fit.mask,
    }
    layers = [
        plot.Layer(maps["MWFmap"], "myelin water fraction (%)", (0, 25), "magma"),
        plot.Layer(fit.ie_t2_ms, "intra- and extracellular T2 (ms)", (40, 120)),
        plot.Layer(maps["TB1map"], "B1 (%)", (60, 110)),
        plot.Layer(100 * fit.residual, "residual (% of the signal)", colours="cividis"),
    ]
    if fit.myelin_fraction_deviation is not None:
        maps["MWFsd"] = 100 * fit.myelin_fraction_deviation
        layers.insert(1, plot.Layer(maps["MWFsd"], "its standard deviation (points)"))
    if fit.outliers is not None:
        maps["outliers"] = fit.outliers
        layers.append(plot.Layer(1.0 * fit.outliers, "voxels that the model does not explain"))
    table = component_table(fit.components, t2_ms=fit.component_t2_ms)
    files: dict = {"components.tsv": format_tsv(table)}
    if options.spectrum:
        maps["spectrum"] = unmask(fit.spectra.astype("f4").toarray(), fit.mask)
        files["spectrum.tsv"] = format_tsv({"t2_ms": fit.t2_ms})
    method = _LOBES if options.method == "lobes" else describe(options, fit.sparsity)
    return Outcome(
        title="Myelin water",
        grid=grid,
        maps=maps,
        defined={name: maps[name] > 0 for name in ("T2map_myelin", "T2map_ie")},
        files=files,
        summary={
            "voxels": int(fit.mask.sum()),
            "mean_MWF_percent": float(maps["MWFmap"][fit.mask].mean()),
            "components": len(fit.component_t2_ms),
            "sparsity": fit.sparsity,
            "echo_spacing_ms": spacing_ms,
            "method": options.method,
        }
        | ({} if fit.time_bandwidth is None else {"time_bandwidth": fit.time_bandwidth}),
        sections=[
            Section("Maps", figure=map_drawing(layers, grid.affine)),
            Section("Typical voxels", _ABOUT_DECAYS, _decays_drawing(fit)),
            component_section(fit.components, table, grid),
        ],
        methods=f"{_describe_model(options, fit)} {method}",
        checks=fit.checks,
        convergence=fit,
        monitored="relative change of the weights",
    )


def _decays_drawing(fit: relax.MyelinFit) -> Drawing:
    curves = {
        f"MWF {100 * fit.myelin_fraction[own.voxel]:.1f} %": (
            own.times_ms,
            own.measured,
            own.fitted,
        )
        for own in fit.examples
    }
    return fits_drawing(curves, "echo time (ms)", "signal")


def _describe_model(options: MyelinOptions, fit: relax.MyelinFit) -> str:
    model = "exponentials" if options.model == "exponential" else "extended phase graphs"
    b1 = "measured" if options.b1 else f"estimated and smoothed over {options.b1_smoothing_mm:g} mm"
    (shortest, longest), (low, high) = options.t2_range_ms, options.windows_ms["myelin water"]
    if options.method != "lobes":
        model += f" for {options.t2_count} values of T2 from {shortest:g} to {longest:g} ms"
    if options.refocusing_width is not None:
        model += (
            f", summed over the slice as Bloch-simulated Hann-windowed sinc pulses turn it, with a "
            f"time-bandwidth product of {fit.time_bandwidth:.2g} and a refocused slab of "
            f"{options.refocusing_width:g} slices"
        )
    return (
        f"Echo trains were modelled by {model}. "
        + f"B1 was {b1}. " * (options.model != "exponential")
        + f"Myelin water is the magnetisation with T2 from {low:g} to {high:g} ms."
    )
