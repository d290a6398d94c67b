"""Relaxometry against loops over SciPy. The loops are timed on a part of the voxels, and scaled."""

from collections.abc import Iterator

import numpy as np

from experiments.benchmarks.harness import Bench, Measurement
from experiments.benchmarks.scipy_loops import nnls_loop, regnnls_loop, spijn_loop
from jmr import io, numerics, relax
from jmr.io.files import format_tsv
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
    folder, random = bench.data("relax/brain_mese56"), np.random.default_rng(0)
    image = io.read_image(folder / "mese.nii.gz")
    mask = io.read_mask(folder / "mask.nii.gz", image.grid)
    noise = np.median(image.data[mask, 0]) / 300
    scan, mask_file = bench.scratch / "mese.nii.gz", bench.scratch / "mask.nii.gz"

    def stacked(voxels: int) -> tuple[np.ndarray, np.ndarray]:
        slices = -(-voxels // int(mask.sum()))
        series, inside = np.tile(image.data, (1, 1, slices, 1)), np.tile(mask, slices)
        series = np.abs(series + noise * random.standard_normal(series.shape, np.float32))
        inside.flat[np.flatnonzero(inside)[voxels:]] = False
        grid = io.Grid(inside.shape, image.grid.affine)
        io.write_image(scan, series, grid)
        io.write_image(mask_file, inside, grid)
        return series, inside

    small, large = (2000, 20_000) if bench.quick else (50_000, 500_000)
    command = ("myelin", scan, "--mask", mask_file, "--echo-spacing", 7)
    series, inside = stacked(small)
    base = min((bench.jmr(*command) for _ in range(2)), key=lambda cost: cost.seconds)
    b1 = io.read_image(bench.scratch / "result" / "TB1map.nii.gz").data[inside, 0]
    stacked(large)
    cost = bench.jmr(*command)

    part = random.permutation(small)[: small // 10]
    levels, group = np.unique(b1[part].round(), return_inverse=True)
    dictionary = spin_echo_signals(relax.SpinEchoTrain(56, 7.0), _T2_MS, levels[:, None] / 100)
    loop_s = bench.seconds(lambda: spijn_loop(dictionary, series[inside][part], group, 0.02), 1)
    what = f"jmr myelin, {large:,} voxels"
    yield _speed_up(f"{what}: speed over SciPy", cost.seconds, loop_s * large / len(part), 25, "s")
    yield Measurement(f"{what}: peak memory", cost.peak_gb, "GB", at_most=3)
    detail = f"{base.seconds:.1f} to {cost.seconds:.1f} s"
    yield Measurement(
        "jmr myelin: time at ten times the voxels",
        cost.seconds / base.seconds,
        at_most=10,
        detail=detail,
    )


def mrf_command(bench: Bench) -> Iterator[Measurement]:
    size, pulses = (12, 50) if bench.quick else (142, 500)
    phantom = relax.mrf_phantom(size=size, train=relax.lobed_train(pulses))
    scan, sequence = bench.scratch / "mrf.nii", bench.scratch / "sequence.tsv"
    io.write_image(scan, phantom.series, io.Grid((size, size, 1), np.eye(4)))
    timing = {"tr_ms": np.full(pulses, 15), "te_ms": np.full(pulses, 3)}
    sequence.write_text(format_tsv({"flip_deg": np.asarray(phantom.train.flip_deg), **timing}))
    command = ("mrf", scan, "--sequence", sequence, "--inversion-time", 20)
    cost = min((bench.jmr(*command) for _ in range(2)), key=lambda cost: cost.seconds)

    stored = io.read_dictionary(bench.scratch / "result" / "dictionary.npz")
    part = np.random.default_rng(0).permutation(phantom.series.reshape(-1, pulses))[:600]
    features, atoms = part @ stored["basis"].T, stored["atoms"].astype(float)
    real = relax.to_real(features, atoms[0, relax.match_atoms(features, atoms[0])[0]])
    loop_s = bench.seconds(lambda: spijn_loop(atoms, real, np.zeros(len(part), int), 0.03), 1)
    what = f"jmr mrf, {size**2:,} voxels × 3,240 atoms"
    yield _speed_up(
        f"{what}: speed over SciPy", cost.seconds, loop_s * size**2 / len(part), 10, "s"
    )
    yield Measurement(f"{what}: peak memory", cost.peak_gb, "GB")


COMPARISONS = [nnls_kernel, regnnls, myelin_command, mrf_command]
