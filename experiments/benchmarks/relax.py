"""Relaxometry against loops over SciPy. The loops are timed on a part of the voxels, and scaled."""

from collections.abc import Iterator

import numpy as np

from experiments.benchmarks.harness import Bench, Measurement
from experiments.benchmarks.scipy_loops import nnls_loop, regnnls_loop, spijn_loop
from experiments.benchmarks.usual_scans import fingerprints, stacked_echoes
from jmr import io, numerics, relax
from jmr.relax.signals.spin_echo import spin_echo_signals

_T2_MS = np.geomspace(10, 5000, 141)


def _brain_signals(size: int) -> tuple[np.ndarray, np.ndarray]:
    phantom = relax.myelin_phantom(size=size)
    signals = np.random.default_rng(0).permutation(phantom.series[phantom.mask])
    return spin_echo_signals(phantom.train, _T2_MS, 0.88).T, signals


def _speed_up(what: str, ours_s: float, theirs_s: float, at_least: float, unit: str) -> Measurement:
    factor = {"s": 1, "µs per voxel": 1e6}[unit]
    detail = f"{factor * ours_s:.3g} against {factor * theirs_s:.4g} {unit}"
    return Measurement(what, theirs_s / ours_s, at_least=at_least, detail=detail)


def nnls_kernel(bench: Bench) -> Iterator[Measurement]:
    matrix, signals = _brain_signals(24 if bench.quick else 192)
    part = signals[:2000]
    ours_s = bench.seconds(lambda: numerics.nnls(matrix, signals)) / len(signals)
    theirs_s = bench.seconds(lambda: nnls_loop(matrix, part), 2) / len(part)
    yield _speed_up("NNLS, 48 × 141: speed over SciPy", ours_s, theirs_s, 5, "µs per voxel")
    gap = np.abs(numerics.nnls(matrix, part).residual_norm / nnls_loop(matrix, part) - 1).max()
    yield Measurement("NNLS: largest relative difference in the residual", gap, "", at_most=1e-6)


def regnnls(bench: Bench) -> Iterator[Measurement]:
    matrix, signals = _brain_signals(12 if bench.quick else 96)
    settings, part = relax.DecompositionSettings(method="regnnls"), signals[:150]
    ours_s = bench.seconds(lambda: relax.decompose(signals, matrix.T, settings), 2) / len(signals)
    theirs_s = bench.seconds(lambda: regnnls_loop(matrix, part, 1.02), 1) / len(part)
    yield _speed_up("regNNLS by χ²: speed over SciPy", ours_s, theirs_s, 5, "µs per voxel")


def myelin_command(bench: Bench) -> Iterator[Measurement]:
    voxels, sample = (20_000, 200) if bench.quick else (500_000, 5000)
    command = stacked_echoes(bench, voxels)
    (cost,) = bench.in_turn([lambda: bench.jmr(*command)], rounds=2)
    series, b1, inside = (
        io.read_image(bench.scratch / f"{name}.nii.gz").data
        for name in ("mese", "result/TB1map", "mask")
    )
    series, b1 = series[inside[..., 0] > 0], b1[inside > 0]

    part = np.random.default_rng(0).permutation(voxels)[:sample]
    levels, group = np.unique(b1[part].round(), return_inverse=True)
    dictionary = spin_echo_signals(relax.SpinEchoTrain(56, 7.0), _T2_MS, levels[:, None] / 100)
    loop_s = bench.seconds(lambda: spijn_loop(dictionary, series[part], group, 0.02), 1)
    what = f"jmr myelin, {voxels:,} voxels"
    yield _speed_up(f"{what}: speed over SciPy", cost.seconds, loop_s * voxels / sample, 50, "s")
    yield Measurement(f"{what}: peak memory", cost.peak_gb, "GB", at_most=3)


def mrf_command(bench: Bench) -> Iterator[Measurement]:
    command = fingerprints(bench)
    (cost,) = bench.in_turn([lambda: bench.jmr(*command)], rounds=2)

    series = io.read_image(bench.scratch / "mrf.nii").data
    size, pulses = series.shape[0], series.shape[3]
    stored = io.read_dictionary(bench.scratch / "result" / "dictionary.npz")
    part = np.random.default_rng(0).permutation(series.reshape(-1, pulses))[:600]
    features, atoms = part @ stored["basis"].T, stored["atoms"].astype(float)
    real = relax.to_real(features, atoms[0, relax.match_atoms(features, atoms[0])[0]])
    loop_s = bench.seconds(lambda: spijn_loop(atoms, real, np.zeros(len(part), int), 0.03), 1)
    what = f"jmr mrf, {size**2:,} voxels × 3,240 atoms"
    yield _speed_up(
        f"{what}: speed over SciPy", cost.seconds, loop_s * size**2 / len(part), 10, "s"
    )
    yield Measurement(f"{what}: peak memory", cost.peak_gb, "GB")


COMPARISONS = [nnls_kernel, regnnls, myelin_command, mrf_command]
