"""The conventional maps on simulated heads: the input, MTT and Tmax, beside the circulant SVD."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from experiments.benchmarks.harness import Bench, Measurement
from jmr import io, perfusion
from jmr.cli import main
from jmr.commands.simulated import sidecar_text
from jmr.io.tables import read_columns

_TISSUES = ("grey", "white", "penumbra")
_FIRST_SEED = 200
_PLAIN_SVD = ("--deconvolution", "circulant", "--leakage", "ignore", "--partial-volume", "ignore")


def _scores(bench: Bench, head: perfusion.HeadPhantom, *flags: str) -> dict[str, float]:
    scan, result = bench.scratch / "dsc.nii", bench.scratch / "result"
    grid = io.Grid(head.mtt_s.shape, head.affine)
    io.write_image(scan, head.series, grid, frame_time_s=head.frame_time_s)
    scan.with_suffix(".json").write_text(sidecar_text(SliceTiming=head.slice_times_s.tolist()))
    words = ["perfusion", str(scan), "--signal", "dsc", "--method", "bolus", *flags]
    if main([*words, "-o", str(result), "--force", "--quiet"]):
        raise RuntimeError(f"jmr {' '.join(words)} failed.")

    def read(name: str) -> np.ndarray:
        return io.read_map(result / f"{name}.nii.gz", grid)

    aif = read_columns(result / "aif.tsv", "input", ("time_s", "concentration"))
    mtt_s, late, tissues = read("MTT"), read("Tmax") > 6, head.tissues
    healthy = tissues["grey"] | tissues["white"]
    scores = {
        name: np.median(mtt_s[tissues[name]] / head.mtt_s[tissues[name]]) for name in _TISSUES
    }
    scores["peak_s"] = aif["time_s"][aif["concentration"].argmax()] - head.arterial_peak_s
    scores |= {"core": late[tissues["core"]].mean(), "healthy": late[healthy].mean()}
    if not flags:
        scores["covered"] = (np.abs(mtt_s - head.mtt_s) <= 2 * read("MTTsd"))[healthy].mean()
    return {name: float(value) for name, value in scores.items()}


def _heads(bench: Bench, residue: Literal["exponential", "box"]) -> Iterator[Measurement]:
    """Ten heads that move by 0 to 2 mm. Each figure is that of the worst, but for the coverage."""
    shape = (36, 42, 4) if bench.quick else (72, 84, 10)
    heads = [
        perfusion.head_phantom(shape=shape, motion_mm=moved_mm, residue=residue, seed=seed)
        for seed, moved_mm in enumerate(np.linspace(0, 2, 1 if bench.quick else 10), _FIRST_SEED)
    ]

    def scores_with(*flags: str) -> dict[str, np.ndarray]:
        rows = [_scores(bench, head, *flags) for head in heads]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    ours, svd = scores_with(), scores_with(*_PLAIN_SVD)
    what = f"bolus, {residue} residues"
    on_time = int(np.sum(np.abs(ours["peak_s"]) <= heads[0].frame_time_s))
    yield Measurement(f"{what}: inputs that peak within a frame", on_time, "of 10", at_least=9)
    for name in _TISSUES:
        errors = 100 * np.abs(ours[name] - 1)
        detail = (
            f"{ours[name].min():.2f} to {ours[name].max():.2f} of the truth, {np.sum(errors > 25)} "
            f"miss; SVD {svd[name].min():.2f} to {svd[name].max():.2f}"
        )
        yield Measurement(f"{what}: median MTT, {name}", errors.max(), "% off", None, 25, detail)
    yield Measurement(f"{what}: core with Tmax > 6 s", 100 * ours["core"].min(), "%", at_least=90)
    yield Measurement(f"{what}: healthy with it", 100 * ours["healthy"].max(), "%", at_most=10)
    yield Measurement(f"{what}: healthy MTT within 2 deviations", 100 * ours["covered"].mean(), "%")


def exponential_residues(bench: Bench) -> Iterator[Measurement]:
    return _heads(bench, "exponential")


def box_residues(bench: Bench) -> Iterator[Measurement]:
    return _heads(bench, "box")


COMPARISONS = [exponential_residues, box_residues]
