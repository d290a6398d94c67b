"""Prediction of frames that the fit has not seen, on a measured tracer."""

from pathlib import Path

from experiments.findings import Findings
from jmr import io, perfusion


def compare(*, seed: int, tracer: Path, tracer_mask: Path, max_iterations: int) -> Findings:
    image, rows = io.read_series(tracer), []
    for fields in ("both", "diffusion"):
        fit = perfusion.fit_perfusion(
            image.data,
            1.0,
            perfusion.PerfusionSettings(fields=fields, max_iterations=max_iterations),
            mask=io.read_mask(tracer_mask, image.grid),
            voxel_size_mm=image.grid.voxel_size_mm,
            seed=seed,
        )
        rows.append(
            {
                "fields": fields,
                "error over that of no change": fit.held_out_error,
                "steps": fit.iterations,
            }
        )
    return Findings(tables={"held_out": rows})
