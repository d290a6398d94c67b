"""Tracer transport: against the paper's method, and at a clinical size."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks.harness import Bench, Measurement
from experiments.benchmarks.usual_scans import stroke_series
from experiments.piano.swirl import field_error, pure
from experiments.piano.upwind import as_in_the_paper
from jmr import perfusion


def time_to_accuracy(bench: Bench) -> Iterator[Measurement]:
    """On exact data. Each method is also timed to its end on the data that suit it."""
    shape, frames = ((14, 14, 14), 6) if bench.quick else ((24, 24, 20), 20)

    def timed(truth: perfusion.TracerPhantom, **options: Any) -> tuple[float, float]:
        settings, start = perfusion.PerfusionSettings(**options), time.perf_counter()
        fit = perfusion.fit_perfusion(truth.series, 1.0, settings)
        return time.perf_counter() - start, field_error(fit, truth)

    for process in ("advection", "diffusion"):
        upwind, exact = (make(process, shape, frames, 100) for make in (as_in_the_paper, pure))
        for method in ("piano", "potential"):
            timed(exact, method=method, max_iterations=10)  # to compile
        limit = {"max_iterations": 3} if bench.quick else {}
        piano_s, piano_error = timed(upwind, method="piano", **limit)
        own_s, own_error = timed(exact, **limit)
        detail = (
            f"error {piano_error:.3f} after {piano_s:.0f} s; {own_error:.3f} after {own_s:.1f} s"
        )
        what = (
            f"perfusion, {process}: piano on its own scheme's data over the default on exact ones"
        )
        yield Measurement(what, piano_s / own_s, detail=detail)

        theirs_s, final = timed(exact, method="piano", **limit)
        for steps in (1, 2, 4, 8, 16, 32, 64, 128, 300):
            ours_s, error = timed(exact, max_iterations=steps)
            if error <= final:
                break
        detail = f"error {final:.3f} after {theirs_s:.0f} s; {error:.3f} after {ours_s:.2f} s"
        gain = theirs_s / ours_s if error <= final else 0.0
        yield Measurement(
            f"perfusion, {process}: sooner to piano's final error", gain, at_least=30, detail=detail
        )


def gradient_cost(bench: Bench) -> Iterator[Measurement]:
    shape, random = (12, 12, 12) if bench.quick else (64, 64, 40), np.random.default_rng(0)
    grid = jax.device_put(perfusion.TracerGrid(np.ones(shape, bool), np.ones(3), 1.0))
    velocity, diffusivity = jnp.asarray(random.uniform(-1, 1, (3, *shape))), jnp.full(shape, 0.05)
    series = jnp.asarray(random.random((13, *shape)))

    def misfit(fields: tuple, grid: perfusion.TracerGrid, series: jax.Array) -> jax.Array:
        return (
            (perfusion.transport_tracer(grid, fields[0], fields[1], series, 12) - series) ** 2
        ).sum()

    forward, both = jax.jit(misfit), jax.jit(jax.value_and_grad(misfit))
    forward_s = bench.seconds(lambda: forward((velocity, diffusivity), grid, series), 6)
    both_s = bench.seconds(lambda: both((velocity, diffusivity), grid, series), 6)
    both_ns, forward_ns = 1e9 * np.array([both_s, forward_s]) / series[1:].size
    detail = f"{both_ns:.0f} against {forward_ns:.0f} ns per voxel and frame"
    yield Measurement(
        "perfusion: a step with its gradient over one without",
        both_s / forward_s,
        at_most=5,
        detail=detail,
    )


def clinical_series(bench: Bench) -> Iterator[Measurement]:
    """The first release's computation is today's under the settings of format 1."""
    (released := bench.scratch / "released.toml").write_text("format = 1\n")
    words = stroke_series(bench)
    default = bench.jmr(*words)
    before = bench.jmr(*words, "--config", released)
    bolus = bench.jmr(*words, "--method", "bolus")
    what = "jmr perfusion, clinical series"
    for name, ours, other, limit in (
        ("time over the first release's", default, before, 0.5),
        ("--method bolus over the default", bolus, default, 0.1),
    ):
        detail = f"{ours.seconds:.1f} against {other.seconds:.0f} s"
        yield Measurement(
            f"{what}: {name}", ours.seconds / other.seconds, at_most=limit, detail=detail
        )
    yield Measurement(f"{what}: peak memory", default.peak_gb, "GB", at_most=4)


COMPARISONS = [time_to_accuracy, gradient_cost, clinical_series]
