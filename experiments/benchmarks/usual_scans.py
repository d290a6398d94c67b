"""Scans of a usual size for each command, and multiples of them. Each gives its command's words."""

import shutil
from dataclasses import replace

import numpy as np

from experiments.benchmarks.harness import Bench
from experiments.benchmarks.odf_peers import read_dwi, write_scan
from jmr import io, perfusion, relax
from jmr.io.files import format_tsv

Words = tuple[object, ...]


def stacked_echoes(bench: Bench, voxels: int) -> Words:
    """Copies of a measured slice, each with noise of its own."""
    folder, random = bench.data("relax/brain_mese56"), np.random.default_rng(0)
    image = io.read_image(folder / "mese.nii.gz")
    mask = io.read_mask(folder / "mask.nii.gz", image.grid)
    noise, slices = np.median(image.data[mask, 0]) / 300, -(-voxels // int(mask.sum()))
    series, inside = np.tile(image.data, (1, 1, slices, 1)), np.tile(mask, slices)
    series = np.abs(series + noise * random.standard_normal(series.shape, np.float32))
    inside.flat[np.flatnonzero(inside)[voxels:]] = False
    scan, mask_file = bench.scratch / "mese.nii.gz", bench.scratch / "mask.nii.gz"
    grid = io.Grid(inside.shape, image.grid.affine)
    io.write_image(scan, series, grid)
    io.write_image(mask_file, inside, grid)
    return "myelin", scan, "--mask", mask_file, "--echo-spacing", 7


def fingerprints(bench: Bench, slices: int = 1) -> Words:
    size, pulses = (12, 50) if bench.quick else (142, 500)
    train = relax.lobed_train(pulses)
    phantoms = (relax.mrf_phantom(size=size, train=train, seed=seed) for seed in range(slices))
    series = np.concatenate([phantom.series for phantom in phantoms], axis=2)
    scan, sequence = bench.scratch / "mrf.nii", bench.scratch / "sequence.tsv"
    io.write_image(scan, series, io.Grid((size, size, slices), np.eye(4)))
    timing = {"tr_ms": np.full(pulses, 15), "te_ms": np.full(pulses, 3)}
    sequence.write_text(format_tsv({"flip_deg": np.asarray(train.flip_deg), **timing}))
    return "mrf", scan, "--sequence", sequence, "--inversion-time", 20


def diffusion_brains(bench: Bench, copies: int = 1) -> Words:
    brain = read_dwi(bench, "brain_b2000", "dwi")
    if bench.quick:
        slab = np.s_[:, :, 30:32]
        brain = replace(brain, series=brain.series[slab], mask=brain.mask[slab])
    dwi, table, mask = write_scan(bench.scratch, np.vstack([brain.series] * copies), brain)
    return "odf", dwi, "--grad", table, "--mask", mask


def epi_runs(bench: Bench, copies: int = 1) -> Words:
    """Copies of a measured run side by side, so that each slice keeps its time."""
    folder, scan = bench.data("pulse/epi_forrest_156"), bench.scratch / "bold.nii"
    image = io.read_image(folder / "bold.nii.gz")
    series = np.tile(image.data.T, (1, 1, 1, copies)).T
    io.write_image(scan, series, io.Grid(series.shape[:3], image.grid.affine))
    shutil.copyfile(folder / "bold.json", scan.with_suffix(".json"))
    return "pulse", scan


def stroke_series(bench: Bench, share: float = 1.0) -> Words:
    """A clinical series of 50 frames, or one with this `share` of its voxels."""
    width, slices = (32, 8) if bench.quick else (128, 20)
    width = round(width * share**0.5)
    shape, scan = (width, width, slices), bench.scratch / "dsc.nii"
    phantom = perfusion.stroke_phantom(shape=shape, frames=50)
    io.write_image(scan, phantom.series, io.Grid(shape, phantom.affine), frame_time_s=1.0)
    return "perfusion", scan, "--signal", "dsc", *("--max-iterations", 3) * bench.quick
