"""Each method on an accelerator against the CPU: whether the results agree, and the times."""

import functools
import time
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np

from experiments.benchmarks.harness import Bench, Measurement, UnavailableError
from experiments.findings import relative_error
from jmr import JmrWarning, odf, perfusion, pulse, relax
from jmr.cli.runtime import on_device

Fit = Callable[[], np.ndarray]
_MOST_DIFFERENCE = 1e-2  # iterations amplify rounding, and a TPU has no float64


def myelin(bench: Bench) -> Iterator[Measurement]:
    scan = relax.myelin_phantom(size=12 if bench.quick else 256)

    def fit(settings: relax.MyelinSettings) -> np.ndarray:
        return relax.fit_myelin(scan.series, scan.train, settings, mask=scan.mask).myelin_fraction

    for method in ("lobes", "regnnls", "spijn"):
        settings = relax.MyelinSettings(method=method)
        yield from _compared(bench, f"myelin, {method}", functools.partial(fit, settings))


def mrf(bench: Bench) -> Iterator[Measurement]:
    size, pulses, steps = (4, 40, 12) if bench.quick else (128, 200, 80)
    scan = relax.mrf_phantom(size=size, train=relax.lobed_train(pulses))
    settings = relax.MrfSettings(steps=steps)

    def fit() -> np.ndarray:
        """Summed, because two devices may choose neighbouring atoms for one tissue."""
        found = relax.fit_mrf(scan.series, scan.train, settings)
        return found.components @ np.log(found.component_t2_ms)

    yield from _compared(bench, "mrf", fit)


def fibres(bench: Bench) -> Iterator[Measurement]:
    scan = odf.fibre_phantom(size=12 if bench.quick else 128)

    def fit() -> np.ndarray:
        return odf.fit_odf(scan.series, scan.b_values, scan.directions, mask=scan.mask).fod

    reference = functools.cache(fit)  # first asked for on the CPU

    def track() -> np.ndarray:
        """The sorted lengths, because rounding may send a single track another way."""
        seeds_mm = odf.seed_points_mm(scan.mask, scan.affine, 4)
        tracks = odf.track_fibres(reference(), scan.affine, seeds_mm)
        return np.quantile([len(own) for own in tracks], np.linspace(0, 1, 101))

    yield from _compared(bench, "odf", fit)
    yield from _compared(bench, "track", track)


def waves(bench: Bench) -> Iterator[Measurement]:
    scan = pulse.pipe_phantom()
    series = scan.series[:16, :8] if bench.quick else np.tile(scan.series, (3, 3, 1, 1))

    def fit(settings: pulse.PulseSettings) -> np.ndarray:
        return pulse.fit_pulse(series, scan.acquisition, settings).velocity_mm_s

    for settings in (
        pulse.PulseSettings(method="centred"),
        pulse.PulseSettings(method="mrai", stop="never", max_iterations=2 if bench.quick else 30),
        pulse.PulseSettings(method="regression"),
    ):
        yield from _compared(bench, f"pulse, {settings.method}", functools.partial(fit, settings))


def gated(bench: Bench) -> Iterator[Measurement]:
    scan = pulse.gated_phantom(frames=50 if bench.quick else 450)

    def fit() -> np.ndarray:
        return pulse.fit_gated(scan.series, scan.acquisition, scan.recording).amplitude

    yield from _compared(bench, "pulse, gated", fit)


def transport(bench: Bench) -> Iterator[Measurement]:
    scan = perfusion.tracer_phantom(shape=(8, 8, 8) if bench.quick else (48, 48, 24))

    def fit(settings: perfusion.PerfusionSettings) -> np.ndarray:
        return perfusion.fit_perfusion(scan.series, 1.0, settings).velocity_mm_s

    for method in ("potential", "piano"):
        settings = perfusion.PerfusionSettings(
            method=method, max_iterations=2 if bench.quick else 20
        )
        yield from _compared(bench, f"perfusion, {method}", functools.partial(fit, settings))


def bolus(bench: Bench) -> Iterator[Measurement]:
    random, times_s = np.random.default_rng(0), 1.5 * np.arange(40)
    since_s = np.maximum(times_s - 10, 0)
    aif = since_s**3 * np.exp(-since_s / 1.5)
    tissue = np.convolve(aif, np.exp(-times_s / 4))[: len(aif)]
    flows = random.uniform(0.005, 0.02, (100 if bench.quick else 200_000, 1))
    curves = random.normal(flows * tissue, 0.01)

    def fit() -> np.ndarray:
        return perfusion.bolus_maps(curves, aif, 1.5).cbf_ml_100ml_min

    yield from _compared(bench, "perfusion, bolus", fit)


def _compared(bench: Bench, what: str, fit: Fit) -> Iterator[Measurement]:
    kind = bench.device or jax.default_backend()
    if kind == "cpu" and bench.device is None:
        raise UnavailableError("JAX finds no GPU or TPU. --device cpu compares the CPU with itself")
    with on_device(kind) as name:
        with on_device("cpu"):
            expected, _, cpu_s = _timed(fit)
        try:
            found, first_s, device_s = _timed(fit)
        except jax.errors.JaxRuntimeError as error:  # the other methods may still run
            detail = f"failed on {name}: {str(error).splitlines()[0]}"
            yield Measurement(what, np.nan, "", at_most=_MOST_DIFFERENCE, detail=detail)
            return
    difference = relative_error(found, expected)
    yield Measurement(f"{what}: relative difference", difference, "", at_most=_MOST_DIFFERENCE)
    detail = f"{device_s:.2f} s on {name} ({first_s:.1f} s at first) against {cpu_s:.2f} s"
    yield Measurement(f"{what}: speed over the CPU's", cpu_s / device_s, detail=detail)


def _timed(fit: Fit) -> tuple[np.ndarray, float, float]:
    """The result, and the seconds of a first call, which compiles, and of a second."""
    with warnings.catch_warnings(action="ignore", category=JmrWarning):
        start = time.perf_counter()
        fit()
        between = time.perf_counter()
        result = fit()
    return result, between - start, time.perf_counter() - between


COMPARISONS = [myelin, mrf, fibres, waves, gated, transport, bolus]
