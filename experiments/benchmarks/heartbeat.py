"""Self-gating on a measured run, against `happy`, and on runs that measured pulses drive."""

import itertools
import json
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.benchmarks.harness import Bench, Measurement
from experiments.mrai.realistic import Heart, add_arteries, simulated_run
from jmr import InputError, JmrWarning, io, pulse
from jmr.io.acquisition.physio import read_cardiac_trace
from jmr.pulse.regression import high_pass
from jmr.settings.pulse import SliceOrder

_RUN = "pulse/epi_forrest_156/bold.nii.gz"
_HIGH_PASS_HZ = 0.05
_PROTOCOLS: list[tuple[float, SliceOrder, int]] = [
    (0.5, "interleaved", 6),
    (0.8, "ascending", 4),
    (1.0, "interleaved", 3),
    (1.5, "descending", 2),
    (2.0, "ascending", 1),
    (2.0, "interleaved", 1),
    (2.5, "interleaved-even", 1),
    (2.5, "ascending", 1),
]
_RATES_BPM = (45, 60, 75, 90, 110)
_FIRST_SEED = 2000  # the constants were chosen on other runs
_TREE_SEEDS = range(1000, 1020)


def _measured(bench: Bench) -> tuple[io.Image, pulse.EpiAcquisition]:
    image = io.read_series(bench.data(_RUN))
    frame_time_s = io.read_frame_time_s(image)
    slices_s = io.read_slice_timing(image, frame_time_s).times_s
    return image, pulse.EpiAcquisition(image.grid.voxel_size_mm, frame_time_s, slices_s)


def _hemispheres(shape: tuple[int, ...]) -> list[np.ndarray]:
    across = np.indices(shape)[0]
    return [across < shape[0] // 2, across >= shape[0] // 2]


def _explained(series: np.ndarray, phase: np.ndarray, frame_time_s: float) -> np.ndarray:
    """The share of each voxel's high-passed variance that one sine of the phase explains."""
    curves = high_pass(series, frame_time_s, _HIGH_PASS_HZ)
    waves = high_pass(np.stack([np.cos(phase), np.sin(phase)], axis=1), frame_time_s, _HIGH_PASS_HZ)
    along = np.einsum("xyzf,zfw->xyzw", curves, np.linalg.qr(waves.mT)[0], optimize=True)
    return np.square(along).sum(axis=3) / (np.square(curves).sum(axis=3) + 1e-9)


def measured_run(bench: Bench) -> Iterator[Measurement]:
    image, acquisition = _measured(bench)
    for side, heard in enumerate(_hemispheres(image.grid.shape), start=1):
        found = pulse.find_heartbeat(image.data, acquisition, mask=heard)
        assert found is not None
        shifted_rad = np.roll(found.phase_rad, 40, 1)
        count = int(np.sum(_explained(image.data, found.phase_rad, 2.0)[~heard] > 0.15))
        control = int(np.sum(_explained(image.data, shifted_rad, 2.0)[~heard] > 0.15))
        detail = f"{found.rate_bpm:.1f} a minute; {control} with the phase shifted by 40 frames"
        yield Measurement(
            f"voxels that follow hemisphere {side}", count, "", at_least=5000, detail=detail
        )

    with warnings.catch_warnings(action="ignore", category=JmrWarning):
        halves = [pulse.fit_gated(half, acquisition) for half in np.split(image.data, 2, axis=3)]
    first, second = (np.fft.fft(np.asarray(half.cine))[..., 1].ravel() for half in halves)
    likeness = abs(np.vdot(first, second)) / np.linalg.norm(first) / np.linalg.norm(second)
    yield Measurement(
        "correlation of the halves' complex amplitudes", float(likeness), "", at_least=0.8
    )


def happy(bench: Bench) -> Iterator[Measurement]:
    """Both are timed on the whole run. For accuracy, jmr sees only one hemisphere.

    happy loses the heartbeat when it is held to one, so it may also see the one it is judged in.
    """
    scan, (image, acquisition) = bench.data(_RUN), _measured(bench)
    sidecar, root = scan.with_name("bold.json"), bench.scratch / "happy"
    options = ("--skipdlfilter", "--noprogressbar", "--mklthreads", 2, "--nprocs", 2)
    theirs = bench.process("happy", scan, sidecar, root, *options)
    first, ours = bench.jmr("pulse", scan), bench.jmr("pulse", scan)
    detail = (
        f"{ours.seconds:.1f} s (first run {first.seconds:.1f} s) against {theirs.seconds:.0f} s"
    )
    yield Measurement(
        "jmr pulse against happy", theirs.seconds / ours.seconds, at_least=12, detail=detail
    )
    yield Measurement(
        "its memory", first.peak_gb, "GB", at_most=2, detail=f"happy {theirs.peak_gb:.2f}"
    )

    heard = _hemispheres(image.grid.shape)[0]
    found = pulse.find_heartbeat(image.data, acquisition, mask=heard)
    assert found is not None
    phases = (found.phase_rad, _happys_phase(root, found.times_s))
    shares = [_explained(image.data, phase, 2.0)[~heard] for phase in phases]
    telling = np.maximum(*shares) > 0.15
    counts = [int(np.sum(share > 0.15)) for share in shares]
    yield Measurement(
        "variance explained in the other hemisphere, over happy's",
        float(shares[0][telling].sum() / shares[1][telling].sum()),
        at_least=1,
        detail=f"in voxels that follow either; {counts[0]} against {counts[1]} do",
    )


def _happys_phase(root: Path, times_s: np.ndarray) -> np.ndarray:
    stem = f"{root}_desc-slicerescardfromfmri_timeseries"
    sidecar = json.loads(Path(f"{stem}.json").read_text())
    phase = np.loadtxt(f"{stem}.tsv.gz")[:, sidecar["Columns"].index("instphase_unwrapped")]
    return np.interp(times_s, np.arange(len(phase)) / sidecar["SamplingFrequency"], phase)


def _recordings(bench: Bench) -> list[pulse.PulseRecording]:
    traces = map(read_cardiac_trace, sorted(bench.data("pulse/recordings").glob("*.tsv.gz")))
    return [
        pulse.PulseRecording(trace.values, trace.sampling_hz, trace.start_s) for trace in traces
    ]


def simulated_runs(bench: Bench) -> Iterator[Measurement]:
    """Every protocol at every rate. A run in which no heartbeat is found has a locking of zero."""
    recordings, cases = _recordings(bench), list(itertools.product(_PROTOCOLS, _RATES_BPM))
    errors_bpm, lockings, missed = [], [], []
    for seed, (protocol, rate_bpm) in enumerate(cases[-1:] if bench.quick else cases, _FIRST_SEED):
        heart = Heart.of(recordings[seed % len(recordings)], rate_bpm, 300, seed)
        found = pulse.find_heartbeat(*simulated_run(heart, *protocol, seed))
        error_bpm, locked = np.inf, 0.0
        if found is not None:
            truth = heart.phase(found.times_s)
            error_bpm = abs(
                found.rate_bpm - 60 * np.ptp(truth) / np.ptp(found.times_s) / (2 * np.pi)
            )
            locked = abs(np.exp(1j * (truth - found.phase_rad)).mean())
        errors_bpm.append(error_bpm)
        lockings.append(locked)
        if error_bpm > 2 or locked < 0.9:
            missed.append(f"{rate_bpm} at {protocol[0]} s ({error_bpm:.1f} off, {locked:.2f})")
    yield Measurement(
        "median error of the rate", float(np.median(errors_bpm)), "a minute", at_most=2
    )
    yield Measurement("median phase locking", float(np.median(lockings)), "", at_least=0.9)
    yield Measurement(
        f"runs of {len(lockings)} that miss either",
        len(missed),
        "",
        at_most=0,
        detail="; ".join(missed),
    )


def no_heart(bench: Bench) -> Iterator[Measurement]:
    cases = list(itertools.product(_PROTOCOLS[2:], (0, 1, 4)))
    found = [
        pulse.find_heartbeat(
            *simulated_run(None, *protocol, seed, breathing=breathing, seconds=200)
        )
        is not None
        for seed, (protocol, breathing) in enumerate(
            cases[-1:] if bench.quick else cases, _FIRST_SEED
        )
    ]
    yield Measurement(f"heartbeats in {len(found)} runs with none", sum(found), "", at_most=0)


def branching_arteries(bench: Bench) -> Iterator[Measurement]:
    """A run in which no heartbeat or no vessel is found counts as one whose interval misses."""
    (image, acquisition), recordings = _measured(bench), _recordings(bench)
    seeds = _TREE_SEEDS[:1] if bench.quick else _TREE_SEEDS
    for recorded, speed_m_s in itertools.product((True, False), (2, 5, 10)):
        found = [
            _timed_tree(
                image.data[22:58, 22:58], acquisition, recordings, speed_m_s, recorded, seed
            )
            for seed in seeds
        ]
        trees = [tree for tree in found if tree is not None]
        name = f"{speed_m_s} m/s, {'recorded' if recorded else 'self-gated'}"
        covered = sum(tree.lowest_m_s <= speed_m_s <= tree.highest_m_s for tree in trees)
        mapped = [tree.speed_m_s for tree in trees if tree.is_mapped]
        detail = (
            f"{len(trees)} found, {len(mapped)} mapped at {np.median(mapped or np.nan):.1f} m/s"
        )
        yield Measurement(
            f"{name}: intervals that cover",
            100 * covered / len(seeds),
            "%",
            at_least=90,
            detail=detail,
        )
        error = 100 * float(speed_m_s * np.nanmedian([tree.slowness_s_m for tree in trees]) - 1)
        yield Measurement(
            f"{name}: the median slowness's error",
            abs(error),
            "%",
            at_most=15,
            detail=f"{error:+.1f}",
        )


def _timed_tree(
    tissue: np.ndarray,
    acquisition: pulse.EpiAcquisition,
    recordings: list[pulse.PulseRecording],
    speed_m_s: int,
    recorded: bool,
    seed: int,
) -> pulse.SegmentSpeed | None:
    """A tree within measured `tissue`, whose full voxels pulsate by 5 % of its signal.

    The frames of each slice are shuffled, so that the tissue's own heartbeat becomes noise.
    """
    random = np.random.default_rng([seed, speed_m_s])
    heart = Heart.of(recordings[seed % len(recordings)], random.uniform(55, 85), 320, seed)
    series = np.stack([random.permutation(plane, axis=2) for plane in np.moveaxis(tissue, 2, 0)], 2)
    filled = add_arteries(
        series, acquisition, heart, speed_m_s, 0.05 * float(np.median(tissue)), random
    )
    try:
        with warnings.catch_warnings(action="ignore", category=JmrWarning):
            fit = pulse.fit_gated(
                series, acquisition, heart.recording if recorded else None, compare=False
            )
    except InputError:
        return None
    overlap = np.bincount(fit.labels[filled > 0])[1:]
    return fit.segments[overlap.argmax()] if overlap.any() else None


def large_run(bench: Bench) -> Iterator[Measurement]:
    """Tiled heads, 600 frames at multiband 8; a quarter of the voxels, and then all."""
    frames = 80 if bench.quick else 600
    heart = Heart.of(_recordings(bench)[-1], 70, 0.8 * frames, 0)
    head, acquisition = simulated_run(heart, 0.8, "interleaved", 4, 0, seconds=0.8 * frames + 0.1)
    head, costs = np.rint(head).astype(np.int16), []
    for width in (20, 40) if bench.quick else (52, 104):
        series = np.tile(head, (3, 3, 2, 1))[:width, :width]
        affine = np.diag([*np.asarray(acquisition.voxel_size_mm), 1])
        io.write_image(
            scan := bench.scratch / "bold.nii", series, io.Grid(series.shape[:3], affine)
        )
        costs.append(
            bench.jmr(
                "pulse",
                scan,
                "--tr",
                0.8,
                "--slice-order",
                "interleaved",
                "--multiband",
                8,
                "--method",
                "gated",
            )
        )
    quarter, whole = costs
    detail = f"{whole.seconds:.0f} s against {quarter.seconds:.0f} s"
    yield Measurement(
        "time per voxel, at 4× the voxels",
        whole.seconds / quarter.seconds / 4,
        at_most=1.25,
        detail=detail,
    )
    yield Measurement("memory at 104×104×72×600", whole.peak_gb, "GB", at_most=4)


COMPARISONS = [measured_run, happy, simulated_runs, no_heart, branching_arteries, large_run]
