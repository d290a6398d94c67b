"""The paper's method against the paper's way of computing it, and at the size of its scans."""

import functools
import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from experiments.benchmarks.harness import Bench, Cost, Measurement
from experiments.mrai import assembled
from jmr import io, numerics, pulse
from jmr.numerics.solvers.krylov import FLOAT32_TOLERANCE
from jmr.pulse.mrai.inversion import mrai_equation, mrai_solver

_TIMED_STEPS = 20


def step(bench: Bench) -> Iterator[Measurement]:
    """From the same point, well into the descent, with the same tolerance for the linear solves."""
    phantom, everywhere = pulse.pipe_phantom(), np.ones((40, 30, 30), bool)
    series, acquisition = phantom.series, phantom.acquisition
    settings = pulse.PulseSettings(method="mrai", inner_product="diagonal", stop="never")
    forward, data, start = mrai_equation(series, acquisition, settings, everywhere, everywhere)

    def descend(point: Any, steps: int) -> Any:
        solver = mrai_solver(replace(settings, max_iterations=steps), forward.mask, 0.0)
        parts = {"penalty": numerics.l1(settings.sparsity), "solver": solver}
        return numerics.invert_with_progress(forward, data, point, **parts).value

    point = descend(start, 2 if bench.quick else 50)
    peer = functools.partial(
        assembled.steepest_step,
        assembled.differences(acquisition, everywhere.shape, series.shape[3]),
        np.moveaxis(series, -1, 0).copy(),
        np.array(point[0], np.float64).reshape(3, -1),
        np.array(point[1], np.float64).ravel(),
        settings.sparsity,
        FLOAT32_TOLERANCE,
    )
    theirs = bench.seconds(peer, 1 if bench.quick else 10)
    ours = bench.seconds(lambda: descend(point, _TIMED_STEPS), 10) / _TIMED_STEPS
    detail = f"{1e3 * ours:.1f} ms against {1e3 * theirs:.0f} ms"
    yield Measurement("MRAI step against SciPy", theirs / ours, at_least=10, detail=detail)


def whole_scan(bench: Bench) -> Iterator[Measurement]:
    """Tiled pipes, 10 frames, 20 steps; a quarter of the voxels, and then all."""
    tiled = np.tile(pulse.pipe_phantom(frames=10).series.astype(np.float32), (4, 6, 2, 1))
    scan, mask = bench.scratch / "bold.nii", bench.scratch / "mask.nii"

    def run(width: int, *options: object) -> tuple[Cost, float]:
        series = tiled[:width, :width, :36]
        grid = io.Grid(series.shape[:3], np.eye(4))
        io.write_image(scan, series, grid)
        io.write_image(mask, np.ones(grid.shape), grid)
        timing = ("--tr", 0.1, "--slice-order", "ascending")
        cost = bench.jmr("pulse", scan, "--mask", mask, *timing, *options)
        return cost, json.loads((bench.scratch / "result/run.json").read_text())["seconds"]["solve"]

    width = 20 if bench.quick else 160
    steps = ("--method", "mrai", "--stop", "never", "--max-iterations", 20)
    (_, quarter_s), (cost, whole_s) = run(width // 2, *steps), run(width, *steps)
    name, detail = f"{width}×{width}×36×10", f"{whole_s:.1f} s against {quarter_s:.1f} s"
    yield Measurement(f"MRAI on {name}: memory", cost.peak_gb, "GB", at_most=4)
    growth = whole_s / quarter_s / 4
    yield Measurement("MRAI time per voxel, at 4× the voxels", growth, at_most=1.25, detail=detail)
    cost, whole_s = run(width)
    yield Measurement(f"centred on {name}: memory", cost.peak_gb, "GB", detail=f"{whole_s:.1f} s")


COMPARISONS = [step, whole_scan]
