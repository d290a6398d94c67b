"""`jmr mrf` on spiral k-space, beside BART's `pics` with a basis. finufft simulates the scan.

BART gets all the help that jmr has: its whitened samples, density weights, basis, coil maps and
block size. It also gets the weight that the truth favours, and only `pics` itself is timed.
"""

import functools
import importlib
import importlib.util
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np

from experiments.benchmarks.harness import Bench, Cost, Measurement, UnavailableError
from jmr import io, relax
from jmr.commands.mrf.phantom import as_scan, tables_of
from jmr.io.kspace.cfl import read_cfl, write_cfl
from jmr.relax.kspace.coils import with_virtual_coils
from jmr.relax.kspace.normal import density_weights
from jmr.relax.signals.fingerprinting import fingerprints

_BART_WEIGHTS = (0.003, 0.006, 0.009, 0.014)
_LESION_MS = (1100.0, 100.0)
_LESIONS = {1: (0.34, 0.675), 3: (0.5, 0.25), 5: (0.5, 0.74)}  # side in voxels: place in the image
_MOST_FLUID = 0.05  # in a voxel that counts as tissue


def by_finufft(
    sampling: relax.KspaceSampling, amounts: np.ndarray, signals: np.ndarray, maps: np.ndarray
) -> np.ndarray:
    """`relax.sample_kspace` for one slice."""
    if importlib.util.find_spec("finufft") is None:
        raise UnavailableError("needs the package finufft")
    transform = importlib.import_module("finufft").nufft2d2
    points = 2 * np.pi * np.asarray(sampling.trajectory).reshape(-1, 2).T.copy()
    coils = []
    for coil_map in np.moveaxis(maps[:, :, 0], -1, 0):
        images = np.ascontiguousarray(np.moveaxis(amounts[:, :, 0], -1, 0) * coil_map)
        spectra = transform(*points, images, eps=1e-7).reshape(len(images), len(signals), -1)
        coils.append(np.einsum("kts,tk->ts", spectra, signals))
    return np.stack(coils, axis=-1)[None] / len(amounts)


def spiral_phantom(bench: Bench, **changes: object) -> relax.KspacePhantom:
    if bench.quick:
        given = {"size": 16, "coils": 2, "arms": 2, "train": relax.lobed_train(60)}
    else:
        table = io.read_sequence(bench.data("relax/mrf_trains/cao500.csv"))
        train = relax.FingerprintTrain(table["flip_deg"], table["tr_ms"], 2.0, 0.0, 20.0)
        given = {"size": 160, "coils": 8, "arms": 34, "train": train}
    return relax.kspace_phantom(**given | {"sampler": by_finufft} | changes)  # pyright: ignore[reportArgumentType]


def write_spirals(
    bench: Bench, phantom: relax.KspacePhantom, slices: int = 1
) -> tuple[object, ...]:
    """The words of the command that fits so many copies of the phantom's slice."""
    scan, train = bench.scratch / "scan.h5", bench.scratch / "train.tsv"
    scan.unlink(missing_ok=True)
    one = as_scan(phantom)
    names, shape = ("samples", "trajectory", "frame", "partition"), (*one.grid.shape[:2], slices)
    copies = {name: np.concatenate([getattr(one, name)] * slices) for name in names}
    numbers, grid = np.repeat(np.arange(slices), len(one.frame)), io.Grid(shape, one.grid.affine)
    io.write_ismrmrd(scan, replace(one, **copies, slice=numbers, grid=grid, encoded_shape=shape))
    train.write_text(tables_of(phantom)["sequence.tsv"])
    return "mrf", scan, "--sequence", train, "--inversion-time", 20, "--time-bandwidth", 0


def _times_ms(
    images: np.ndarray, basis: np.ndarray | None, train: relax.FingerprintTrain, mask: np.ndarray
) -> np.ndarray:
    fit = relax.fit_mrf(images, train, relax.MrfSettings(method="match"), mask=mask, basis=basis)
    return np.stack([fit.t1_ms[mask], fit.t2_ms[mask]])


def against_bart(bench: Bench) -> Iterator[Measurement]:
    phantom, folder = spiral_phantom(bench, seed=7), bench.scratch
    words = write_spirals(bench, phantom)
    with mock.patch.dict(os.environ, JMR_CACHE_DIR=str(folder / "cache")):
        first, ours = (bench.jmr(*words) for _ in range(2))
    result = folder / "result"
    basis = np.load(result / "basis.npy")

    tissue = phantom.mask & (phantom.fractions[..., 3] < _MOST_FLUID)
    whole = phantom.fractions @ fingerprints(phantom.train, phantom.t1_ms, phantom.t2_ms)
    truth_ms = _times_ms(whole, None, phantom.train, tissue)

    def errors(found_ms: np.ndarray) -> np.ndarray:
        return 100 * np.abs(found_ms / truth_ms - 1).mean(axis=1)

    _write_for_bart(phantom.readouts, basis, folder)
    runs = {}
    for weight in _BART_WEIGHTS[: 1 if bench.quick else None]:
        cost, images = _pics(bench, weight, phantom.readouts.shape)
        runs[weight] = cost, errors(_times_ms(images, basis, phantom.train, tissue))
    maps_s = [io.read_image(result / f"{name}map.nii.gz").data[tissue, 0] for name in ("T1", "T2")]
    for index, (name, error) in enumerate(
        zip(("T1", "T2"), errors(1000 * np.array(maps_s)), strict=True)
    ):
        theirs = {weight: run[1][index] for weight, run in runs.items()}
        detail = f"{error:.2f} %; BART " + ", ".join(f"{e:.2f} at {w}" for w, e in theirs.items())
        ratio = error / min(theirs.values())
        yield Measurement(f"{name}: mean error over BART's least", ratio, at_most=1, detail=detail)
    theirs_s = min(cost.seconds for cost, _ in runs.values())
    detail = (
        f"{ours.seconds:.1f} against {theirs_s:.1f} s; {first.seconds:.1f} s with nothing compiled"
    )
    ratio = ours.seconds / theirs_s
    yield Measurement("jmr mrf: time over that of pics", ratio, at_most=0.5, detail=detail)
    yield Measurement("jmr mrf: peak memory", max(first.peak_gb, ours.peak_gb), "GB", at_most=3)
    found_ms = np.loadtxt(result / "components.tsv", skiprows=1, ndmin=2)[:, :2]
    detail = (
        f"{found_ms.round().tolist()} for {np.c_[phantom.t1_ms, phantom.t2_ms].round().tolist()}"
    )
    yield Measurement("components for four tissues", len(found_ms), "", at_most=5, detail=detail)


def _write_for_bart(readouts: relax.Readouts, basis: np.ndarray, folder: Path) -> None:
    """BART's axes are: k, sample, arm, coil, map, frame, coefficient."""
    size, trajectory = readouts.shape[0], readouts.trajectory
    measured = jnp.ones((1, len(trajectory)))
    weights = np.asarray(density_weights(jnp.asarray(trajectory[None]), measured, (size, size)))
    arrays = {
        "samples": np.expand_dims(with_virtual_coils(readouts).samples.T, (0, 2, 4)),
        "trajectory": np.expand_dims(
            np.pad(size * trajectory.T, [(0, 1), (0, 0), (0, 0)]), (2, 3, 4)
        ),
        "weights": np.expand_dims(np.sqrt(weights[0].T), (0, 2, 3, 4)),
        "basis": np.expand_dims(basis, (0, 1, 2, 3, 4)),
        "maps": relax.reconstruct(readouts, basis).coil_maps,
    }
    for name, array in arrays.items():
        write_cfl(folder / f"{name}.cfl", array)


def _pics(bench: Bench, weight: float, shape: tuple[int, ...]) -> tuple[Cost, np.ndarray]:
    path = bench.scratch.joinpath
    given = ("-t", path("trajectory"), "-p", path("weights"), "-B", path("basis"))
    solver = ("-e", "-i", 30, "-b", 3, "-R", f"L:3:3:{weight}")
    cost = bench.process("bart", "pics", *given, *solver, *map(path, ("samples", "maps", "out")))
    return cost, read_cfl(path("out.cfl")).reshape(*shape, -1)


def small_lesions(bench: Bench) -> Iterator[Measurement]:
    """The penalty shrinks what is rare in its block. Both scans have the same noise."""
    healthy = spiral_phantom(bench)
    size, lesion_ms = healthy.readouts.shape[0], map(np.array, _LESION_MS)
    lesion = fingerprints(healthy.train, *lesion_ms)
    regions = {side: np.zeros((size, size, 1), bool) for side in _LESIONS}
    for side, place in _LESIONS.items():
        x, y = (round(share * size) for share in place)
        regions[side][x : x + side, y : y + side] = True
    lesions = np.any(list(regions.values()), axis=0)

    def with_lesions(sampling: relax.KspaceSampling, *model: np.ndarray) -> np.ndarray:
        amounts, signals, maps = model
        changed = amounts[..., 1] * lesions.repeat(2, axis=0).repeat(2, axis=1)
        amounts = np.concatenate([amounts, changed[..., None]], axis=-1)
        return by_finufft(sampling, amounts, np.c_[signals, lesion - signals[:, 1]], maps)

    signals = fingerprints(healthy.train, healthy.t1_ms, healthy.t2_ms)
    before = healthy.fractions @ signals
    after = before + healthy.fractions[..., 1:2] * (lesion - signals[1])
    times_ms = functools.partial(_times_ms, train=healthy.train, mask=lesions)
    true_change = (times_ms(after, None) - times_ms(before, None))[1]
    scans = healthy.readouts, spiral_phantom(bench, sampler=with_lesions).readouts
    basis = relax.subspace_basis(healthy.train, scans[0].central_courses())
    for strength in (1, 0.3):
        fits = [relax.reconstruct(scan, basis, strength=strength) for scan in scans]
        change = np.diff([times_ms(fit.coefficients, basis)[1] for fit in fits], axis=0)[0]
        for side, region in regions.items():
            gain = change[region[lesions]].sum() / true_change[region[lesions]].sum()
            yield Measurement(f"--low-rank {strength}: T2's change in {side}×{side} voxels", gain)


COMPARISONS = [against_bart, small_lesions]
