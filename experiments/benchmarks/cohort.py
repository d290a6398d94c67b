"""How a cohort's time and memory grow with its subjects."""

import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from experiments.benchmarks.harness import Bench, Cost, Measurement
from jmr import io, odf
from jmr.io.acquisition.gradients import GradientTable, format_fsl_gradients
from jmr.io.images.grid import Grid

_MOST_GROWTH = 1.2  # of the cost for each subject


def scaling(bench: Bench) -> Iterator[Measurement]:
    """A first run, which fits every subject, and a rerun, whose cost is all the cohort's own."""
    few, many = (2, 3) if bench.quick else (20, 200)
    _runs(bench, 1)  # fills the cache of compiled programs
    small, large = _runs(bench, few), _runs(bench, many)
    for name, before, after in zip(("first run", "rerun"), small, large, strict=True):
        yield Measurement(
            f"{name}: time per subject, {many} over {few}",
            (after.seconds / many) / (before.seconds / few),
            at_most=_MOST_GROWTH,
            detail=f"{before.seconds:.1f} s and {after.seconds:.1f} s",
        )
        yield Measurement(
            f"{name}: peak memory, {many} over {few}",
            after.peak_gb / before.peak_gb,
            at_most=many / few,
            detail=f"{before.peak_gb:.3f} GB and {after.peak_gb:.3f} GB",
        )


def _runs(bench: Bench, subjects: int) -> list[Cost]:
    study, tree = bench.scratch / "study", bench.scratch / "tree"
    for folder in (study, tree):
        shutil.rmtree(folder, ignore_errors=True)
    for number in range(subjects):
        _write_subject(study, number)
    words = ("cohort", "odf", study, "-o", tree, "--masks", study, "--segmentations", study)
    return [bench.process(sys.executable, "-m", "jmr", *words, "--quiet") for _ in range(2)]


def _write_subject(study: Path, number: int) -> None:
    phantom = odf.fibre_phantom(size=12, seed=number)
    grid, name = Grid(phantom.mask.shape, phantom.affine), f"sub-{number:03}"
    (folder := study / name / "dwi").mkdir(parents=True)
    images = {"dwi": phantom.series, "desc-brain_mask": phantom.mask, "dseg": phantom.mask}
    for suffix, image in images.items():
        io.write_image(folder / f"{name}_{suffix}.nii.gz", image.astype(np.float32), grid)
    texts = format_fsl_gradients(GradientTable(phantom.b_values, phantom.directions), grid)
    for extension, text in zip((".bval", ".bvec"), texts, strict=True):
        (folder / f"{name}_dwi{extension}").write_text(text)


COMPARISONS = (scaling,)
