"""Whether the intervals of pulsatility, delays and heart rate hold, and changes come out whole."""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from experiments.benchmarks.harness import Bench, Measurement
from experiments.benchmarks.heartbeat import _measured, _recordings
from experiments.mrai.realistic import Heart, simulated_run
from jmr import InputError, JmrWarning, pulse, scan
from jmr.pulse.heart.rate import WINDOW_S
from jmr.settings.pulse import SliceOrder

_PROTOCOLS: list[tuple[float, SliceOrder, int]] = [
    (1.0, "interleaved", 3),
    (1.5, "descending", 2),
    (2.0, "ascending", 1),
    (2.5, "interleaved", 1),
]
_RUNS = list(itertools.product(_PROTOCOLS, (53, 68, 83)))
_FIRST_SEED = 5000  # the rate's unresolved error was chosen on other runs
_CUBE_VOXELS = 8
_SENSOR_NOISE = 0.3  # of the trace's deviation, so that the beats are not timed exactly


def _cubes(shape: tuple[int, ...]) -> np.ndarray:
    x, y, z = np.indices(shape) // _CUBE_VOXELS
    return 1 + (x * shape[1] + y) * shape[2] + z


def _fitted(series: np.ndarray, acquisition: pulse.EpiAcquisition, **given: Any) -> pulse.GatedFit:
    with warnings.catch_warnings(action="ignore", category=JmrWarning):
        return pulse.fit_gated(series, acquisition, compare=False, **given)


def simulated_runs(bench: Bench) -> Iterator[Measurement]:
    """A run less the same run without a heart is its pulse, free of noise."""
    recordings, held = _recordings(bench), defaultdict(list)
    for seed, (protocol, rate_bpm) in enumerate(_RUNS[-1:] if bench.quick else _RUNS, _FIRST_SEED):
        heart = Heart.of(recordings[seed % len(recordings)], rate_bpm, 300, seed)
        series, acquisition = simulated_run(heart, *protocol, seed)
        still = simulated_run(None, *protocol, seed)[0]
        trace = np.random.default_rng(seed).normal(heart.recording.values, _SENSOR_NOISE)
        sources = {"recorded": replace(heart.recording, values=trace), "self-gated": None}
        for source, recording in sources.items():
            try:
                fit = _fitted(series, acquisition, recording=recording)
            except InputError:
                continue
            held[f"{source}: verdicts that are good"].append([not fit.doubtful])
            if not fit.doubtful:
                covered = _maps_hold(fit, series, still, heart) | _rate_holds(fit, heart)
                for name, flags in covered.items():
                    held[f"{source}: intervals that hold {name}"].append(flags)
    for name, runs in sorted(held.items()):
        flags = np.concatenate(runs)
        detail = f"of {len(flags)} in {len(runs)} runs"
        yield Measurement(name, 100 * float(flags.mean()), "%", at_least=90, detail=detail)


def _maps_hold(fit: pulse.GatedFit, series: np.ndarray, still: np.ndarray, heart: Heart) -> dict:
    assert fit.heartbeat is not None and fit.pulsatility_error_percent is not None
    assert fit.pulsatility_percent is not None and fit.delay_error_ms is not None
    phase = heart.phase(fit.heartbeat.times_s)
    waves = np.exp(1j * phase[..., None] * np.arange(1, 4))
    solver = np.linalg.pinv(np.concatenate([np.real(waves), -np.imag(waves)], axis=2))
    first = np.einsum("xyzf,zf->xyz", series - still, solver[:, 0] + 1j * solver[:, 3])
    # Where a beat starts is a convention.
    first *= np.exp(-1j * np.angle(np.exp(1j * (fit.heartbeat.phase_rad - phase)).mean()))
    percent, beat_ms = 100 * np.abs(first / still.mean(axis=3)), 60_000 / fit.beats_per_minute
    bright, pulsating = fit.pulsatility_error_percent > 0, fit.delay_ms != 0

    def miss_ms(delay_ms: np.ndarray | float, truth: np.ndarray, order: int) -> np.ndarray:
        turned = truth * np.exp(2j * np.pi * order * delay_ms / beat_ms)
        return np.abs(np.angle(turned)) * beat_ms / (2 * np.pi * order)

    labels, sizes, delays = _cubes(bright.shape), [], []
    for region in fit.in_regions(series, labels):
        size, delay, own = region.pulsatility_percent, region.delay_ms, labels == region.label
        if size.voxels:
            sizes.append(size.lowest <= percent[own & bright].mean() <= size.highest)
        if delay.voxels:
            axis = np.exp(2j * np.angle(first[own & pulsating])).mean()
            delays.append(miss_ms(delay.mean, axis, 2) <= delay.highest - delay.mean)
    misses_percent = np.abs(fit.pulsatility_percent - percent)
    return {
        "a voxel's pulsatility": (misses_percent <= fit.pulsatility_error_percent)[bright],
        "a voxel's delay": (miss_ms(fit.delay_ms, first, 1) <= fit.delay_error_ms)[pulsating],
        "a region's pulsatility": sizes,
        "a region's delay": delays,
    }


def _rate_holds(fit: pulse.GatedFit, heart: Heart) -> dict:
    rate = fit.heart_rate
    assert rate is not None
    given = np.isfinite(rate.rate_bpm)
    ends_s = np.clip(rate.times_s[given] + [[-WINDOW_S / 2], [WINDOW_S / 2]], 0, rate.times_s[-1])
    (truth_bpm,) = 60 * np.diff(heart.phase(ends_s), axis=0) / np.diff(ends_s, axis=0) / (2 * np.pi)
    lowest_bpm, highest_bpm = rate.variability_interval_bpm
    return {
        "the heart rate": np.abs(rate.rate_bpm[given] - truth_bpm) <= rate.error_bpm[given],
        "its variability": [lowest_bpm <= truth_bpm.std() <= highest_bpm],
    }


def measured_halves(bench: Bench) -> Iterator[Measurement]:
    """Each half of the run as a scan of its own, with the whole run's heartbeat."""
    image, acquisition = _measured(bench)
    whole = pulse.find_heartbeat(image.data, acquisition)
    assert whole is not None and whole.halves_rad is not None
    labels = _cubes(image.grid.shape)
    labels *= scan.find_brain([image.data.mean(axis=3)], image.grid.voxel_size_mm)
    halves = []
    for frames in np.split(np.arange(image.data.shape[3]), 2):
        heartbeat = replace(
            whole,
            times_s=whole.times_s[:, : len(frames)],
            phase_rad=whole.phase_rad[:, frames],
            held_out_rad=whole.gating_rad[:, frames],
            known=whole.known[:, frames],
            halves_rad=tuple(own[:, frames] for own in whole.halves_rad),
        )
        series = image.data[..., frames]
        halves.append(_fitted(series, acquisition, heartbeat=heartbeat).in_regions(series, labels))
    for name, period in {
        "pulsatility_percent": np.inf,
        "delay_ms": 30_000 / whole.rate_bpm,
    }.items():
        pairs = [[getattr(own, name) for own in pair] for pair in zip(*halves, strict=True)]
        pairs = [(a, b) for a, b in pairs if min(a.voxels, b.voxels) >= 10]
        apart = np.array([abs(a.mean - b.mean) for a, b in pairs]) % period
        apart = np.minimum(apart, period - apart)
        reach = np.array(
            [np.hypot(a.highest - a.lowest, b.highest - b.lowest) / 2 for a, b in pairs]
        )
        yield Measurement(
            f"regions whose halves agree within their intervals in {name}",
            100 * float(np.mean(apart <= reach)),
            "%",
            at_least=90,
            detail=f"of {len(pairs)}; the median difference is {np.median(apart):.2g}",
        )


def known_change(bench: Bench) -> Iterator[Measurement]:
    """A pulse is added to white matter, in step with the run's heart, which is then found anew.

    The tissue's own pulse is first taken out, or the truth would not be known.
    """
    image, acquisition = _measured(bench)
    heartbeat = pulse.find_heartbeat(image.data, acquisition)
    assert heartbeat is not None
    cleaned = pulse.remove_pulse(image.data, acquisition, heartbeat).series
    series, labels = image.data.copy(), np.zeros(image.grid.shape, int)
    labels[28:32, 30:42, 21:25], labels[47:51, 30:42, 21:25] = 1, 2
    series[labels > 0] = cleaned[labels > 0]
    added = {1: (2.0, 50.0), 2: (4.0, 120.0)}
    for label, (percent, delay_ms) in added.items():
        x, _, z = at = np.nonzero(labels == label)
        lag_rad = 2 * np.pi * delay_ms * heartbeat.rate_bpm / 60_000
        sizes = percent / 100 * series[at].mean(axis=1) * np.where(x % 4 == 0, -1, 1)
        series[at] += sizes[:, None] * np.cos(heartbeat.phase_rad[z] - lag_rad)
    fit = _fitted(series, acquisition)
    assert fit.heartbeat is not None
    # The added pulse moves the images' mean peak, from which delays count.
    moved_rad = np.angle(np.exp(1j * (fit.heartbeat.phase_rad - heartbeat.phase_rad)).mean())
    moved_ms = float(moved_rad) / (2 * np.pi) * 60_000 / heartbeat.rate_bpm
    for region in fit.in_regions(series, labels):
        (percent, delay_ms), size = added[region.label], region.pulsatility_percent
        yield Measurement(
            f"what comes out of an added {percent:g} %",
            size.mean / percent,
            at_least=0.95,
            at_most=1.05,
            detail=f"{size.mean:.2f} ({size.lowest:.2f} to {size.highest:.2f})",
        )
        delay = region.delay_ms
        yield Measurement(
            f"the error of its delay of {delay_ms:g} ms",
            abs(delay.mean - moved_ms - delay_ms),
            "ms",
            at_most=5,
            detail=f"±{delay.highest - delay.mean:.1f}; {region.darkening_percent:.0f} % darken",
        )


COMPARISONS = [simulated_runs, measured_halves, known_change]
