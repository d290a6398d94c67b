"""Prediction of frames that the fit has not seen, on a measured tracer."""

from pathlib import Path

from experiments.findings import Findings
from jmr import io, perfusion


def compare(
    *, seed: int, tracer: Path, tracer_mask: Path, start: str, max_iterations: int
) -> Findings:
    """`start` is `peak`, as in the command, or `first`."""
    image, rows = io.read_series(tracer), []
    mask = io.read_mask(tracer_mask, image.grid)
    first = perfusion.prepare_tracer(image.data, "concentration", mask=mask).start * (
        start == "peak"
    )
    for fields in ("both", "diffusion"):
        fit = perfusion.fit_perfusion(
            image.data[..., first:],
            1.0,
            perfusion.PerfusionSettings(fields=fields, max_iterations=max_iterations),
            mask=mask,
            voxel_size_mm=image.grid.voxel_size_mm,
            seed=seed,
        )
        rows.append(
            {
                "first frame": first,
                "fields": fields,
                "error over that of no change": fit.held_out_error,
            }
        )
    return Findings(tables={"held_out": rows})
