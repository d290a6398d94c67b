"""Tracer transport: against the paper's method, and at a clinical size."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks.harness import Bench, Measurement
from experiments.piano.swirl import field_error, pure
from jmr import io, perfusion


def time_to_accuracy(bench: Bench) -> Iterator[Measurement]:
    shape, frames = ((14, 14, 14), 6) if bench.quick else ((20, 20, 16), 25)
    for process in ("advection", "diffusion"):
        truth, errors = pure(process, shape, frames, 100), []

        def seconds(
            repeats: int,
            truth: perfusion.TracerPhantom = truth,
            errors: list = errors,
            **options: object,
        ) -> float:
            settings = perfusion.PerfusionSettings(**options)  # pyright: ignore[reportArgumentType]
            return bench.seconds(
                lambda: errors.append(
                    field_error(perfusion.fit_perfusion(truth.series, 1.0, settings), truth)
                ),
                repeats,
            )

        seconds(1, method="piano", max_iterations=1)
        theirs_s = seconds(1, method="piano", max_iterations=3 if bench.quick else 300)
        final, ours_s = errors[-1], np.inf
        for steps in (1, 2, 4, 8, 16, 32, 64, 300):
            ours_s = seconds(2, max_iterations=steps)
            if errors[-1] <= final:
                break
        detail = f"error {final:.2f} after {theirs_s:.0f} s; {errors[-1]:.2f} after {ours_s:.2f} s"
        gain = theirs_s / ours_s if errors[-1] <= final else 0.0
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

    forward_s, both_s = (
        bench.seconds(lambda f=function: f((velocity, diffusivity), grid, series), 6)
        for function in (jax.jit(misfit), jax.jit(jax.value_and_grad(misfit)))
    )
    both_ns, forward_ns = 1e9 * np.array([both_s, forward_s]) / series[1:].size
    detail = f"{both_ns:.0f} against {forward_ns:.0f} ns per voxel and frame"
    yield Measurement(
        "perfusion: a step with its gradient over one without",
        both_s / forward_s,
        at_most=5,
        detail=detail,
    )


def clinical_series(bench: Bench) -> Iterator[Measurement]:
    costs, shapes = (
        [],
        [(16, 16, 8), (32, 32, 8)] if bench.quick else [(40, 41, 20), (128, 128, 20)],
    )
    for shape in shapes:
        phantom, scan = perfusion.stroke_phantom(shape=shape, frames=50), bench.scratch / "dsc.nii"
        io.write_image(scan, phantom.series, io.Grid(shape, phantom.affine), frame_time_s=1.0)
        costs.append(
            bench.jmr("perfusion", scan, "--signal", "dsc", *("--max-iterations", 3) * bench.quick)
        )
    what = f"jmr perfusion, {'×'.join(map(str, shapes[1]))} × 50 frames"
    yield Measurement(f"{what}: time", costs[1].seconds, "s", at_most=600)
    yield Measurement(f"{what}: peak memory", costs[1].peak_gb, "GB", at_most=6)
    detail = f"{costs[0].seconds:.0f} to {costs[1].seconds:.0f} s"
    yield Measurement(
        "jmr perfusion: time at ten times the voxels",
        costs[1].seconds / costs[0].seconds,
        detail=detail,
    )


COMPARISONS = [time_to_accuracy, gradient_cost, clinical_series]
