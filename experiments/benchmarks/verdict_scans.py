"""The scans that are spoiled to test the verdict, and how far two results of a command differ."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import nibabel as nib
import numpy as np
from jaxtyping import Float

from experiments.benchmarks.harness import Bench
from experiments.benchmarks.spoiling import Mask, Series
from experiments.benchmarks.stroke_heads import FRAME_S, moving_head
from jmr import io, scan
from jmr.scan.foreground import foreground

_SLAB = 10
"""Slices from the middle of a whole head, which keeps hundreds of runs short."""


@dataclass(frozen=True, kw_only=True)
class Subject:
    """A sound scan, and the words that run a command on it."""

    name: str
    command: str
    series: Series
    affine: Float[np.ndarray, "4 4"]
    mask: Mask | None
    flags: tuple[object, ...] = ()
    sidecar: dict[str, object] = field(default_factory=dict)
    traits: tuple[str, ...] = ("image", "slices", "timeline", "table", "magnitudes")


def _read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    image = nib.Nifti1Image.from_filename(path)
    return image.get_fdata(dtype=np.float32), np.asarray(image.affine)


def _slab(depth: int) -> slice:
    return slice(max(depth - _SLAB, 0) // 2, (depth + _SLAB) // 2)


def diffusion_scans(bench: Bench) -> Iterator[Subject]:
    masks = {
        "brain_b2000/dwi": "mask",
        "brain_b2500/dwi": None,
        "toshiba_oblique/oblique": "oblique_mask",
        "fibercup/acq-1_b-1500": "mask",
        "mrtrix_msmt/dwi": "mask",
    }
    for name, mask_name in masks.items():
        path = bench.data(f"odf/{name}.nii.gz")
        series, affine = _read(path)
        if mask_name is None:
            sizes_mm = io.Grid(series.shape[:3], affine).voxel_size_mm
            mask = scan.find_brain([series[..., 0], series.mean(axis=-1)], sizes_mm)
        else:
            mask = _read(path.with_name(f"{mask_name}.nii.gz"))[0] > 0
        slab, stem = _slab(mask.shape[2]), bench.data("odf") / name
        yield Subject(
            name=name,
            command="odf",
            series=series[:, :, slab],
            affine=affine,
            mask=mask[:, :, slab],
            flags=("--bval", f"{stem}.bval", "--bvec", f"{stem}.bvec"),
        )


def echo_scans(bench: Bench) -> Iterator[Subject]:
    for name, spacing_ms in ("brain_mese56", 7), ("cord_mese32", 10):
        series, affine = _read(bench.data(f"relax/{name}/mese.nii.gz"))
        mask = _read(bench.data(f"relax/{name}/mask.nii.gz"))[0].reshape(series.shape[:3]) > 0
        yield Subject(
            name=name,
            command="myelin",
            series=series,
            affine=affine,
            mask=mask,
            flags=("--echo-spacing", spacing_ms),
            traits=("image", "table", "magnitudes"),
        )


def fingerprints(bench: Bench) -> Iterator[Subject]:
    folder = bench.data("relax/mrf_tubes")
    for step_deg in 150, 117:
        series, affine = _read(folder / f"mncl2_{step_deg}.nii.gz")
        facts = json.loads((folder / f"mncl2_{step_deg}.json").read_text())
        area = np.dot(facts["GradientsMtPerM"], facts["GradientDurationsMs"])
        flags = ("--sequence", folder / f"sequence_{step_deg}.tsv", "--inversion-time", 0)
        flags += ("--diffusivity", facts["DiffusivityMm2PerS"], "--spoiler-area", area)
        flags += ("--b1", folder / "mncl2_b1.nii.gz", "--method", "match", "--steps", 30)
        yield Subject(
            name=f"mncl2_{step_deg}",
            command="mrf",
            series=series,
            affine=affine,
            mask=np.ones(series.shape[:3], bool),
            flags=flags,
            traits=("table",),
        )


def epi_runs(bench: Bench) -> Iterator[Subject]:
    folder = bench.data("pulse/epi_forrest_156")
    series, affine = _read(folder / "bold.nii.gz")
    facts = json.loads((folder / "bold.json").read_text())
    half = series[20:40, 10:70]  # all slices, since their times tell the heart rate
    yield Subject(
        name="epi_forrest_156",
        command="pulse",
        series=half,
        affine=affine,
        mask=foreground(half.mean(axis=-1)),
        sidecar={key: facts[key] for key in ("RepetitionTime", "SliceTiming")},
        traits=("image", "slices", "timeline", "magnitudes"),
    )


def bolus_series(_: Bench) -> Iterator[Subject]:
    head = moving_head("dsc", size_mm=(3.6, 3.6, 5.0), slices=8)
    yield Subject(
        name="a simulated head",
        command="perfusion",
        series=head.series,
        affine=np.diag([*head.size_mm, 1]),
        mask=head.within("grey", "white", "penumbra", "core", "artery", "sinus", share=0.5),
        flags=("--signal", "dsc", "--method", "bolus"),
        sidecar={"RepetitionTime": FRAME_S, "SliceTiming": head.slice_times_s.tolist()},
        traits=("image", "slices", "timeline", "magnitudes"),
    )


def _angle_deg(sound: Path, other: Path) -> float:
    """Between the main peaks, in the voxels with the highest third of them."""
    before, after = (_read(folder / "peaks.nii.gz")[0][..., :3] for folder in (sound, other))
    heights = np.linalg.norm(before, axis=-1)
    white = heights > np.quantile(heights[heights > 0], 2 / 3)
    lengths = heights * np.linalg.norm(after, axis=-1) + 1e-20
    cosines = np.abs(np.sum(before * after, axis=-1)) / lengths
    return float(np.degrees(np.arccos(cosines[white].clip(0, 1))).mean())


def _change_of(*names: str) -> Callable[[Path, Path], float]:
    """The mean change of a voxel, as a share of the mean, in the map that changes most."""

    def change(sound: Path, other: Path) -> float:
        if not all((other / f"{name}.nii.gz").exists() for name in names):
            return np.inf
        pairs = [
            [_read(folder / f"{name}.nii.gz")[0] for folder in (sound, other)] for name in names
        ]
        return max(float(np.abs(after - before).sum() / before.sum()) for before, after in pairs)

    return change


def _change_of_pulsation(sound: Path, other: Path) -> float:
    """Where it is strongest, and whatever the scan's units."""
    if not (other / "amplitude.nii.gz").exists():
        return np.inf
    before, after = (_read(folder / "amplitude.nii.gz")[0] for folder in (sound, other))
    strong = before > np.quantile(before[before > 0], 0.9)
    before, after = before[strong] / before.mean(), after[strong] / after.mean()
    return float(np.abs(after - before).sum() / before.sum())


SCANS = {
    "odf": (diffusion_scans, _angle_deg),
    "myelin": (echo_scans, _change_of("MWFmap")),
    "mrf": (fingerprints, _change_of("T1map", "T2map")),
    "pulse": (epi_runs, _change_of_pulsation),
    "perfusion": (bolus_series, _change_of("CBF", "CBV")),
}
