"""jmr odf against MRtrix and DIPY, and its solvers against each other."""

import dataclasses
import functools
import json
import shutil
from collections.abc import Iterator
from typing import Any

import numpy as np

from experiments.benchmarks.harness import Bench, Measurement
from experiments.benchmarks.odf_peers import (
    MRTRIX_FLAGS,
    denoised,
    dipy_fods,
    mrtrix_csd,
    read_dwi,
    smoothed,
    write_scan,
)
from experiments.findings import relative_error, root_mean_square
from jmr import io, odf

_PEAK_THRESHOLD = 0.25
_SAME_FIBRE_DEG = 25
_WIDTHS_VOXELS = (0.7, 1.0, 2.0)
_PHANTOMS: dict[str, dict[str, Any]] = {
    "60° cross, SNR 8": {"layout": "cross", "crossing_deg": 60, "snr": 8},
    "45° cross, SNR 10": {"layout": "cross", "crossing_deg": 45, "snr": 10},
    "ring, SNR 10": {"layout": "circle", "snr": 10},
    "both in tissue, SNR 9": {"layout": "both", "background_mm2_s": 0.8e-3, "snr": 9},
}


def accuracy(bench: Bench) -> Iterator[Measurement]:
    for seed, (name, shape) in enumerate(list(_PHANTOMS.items())[: 1 if bench.quick else None]):
        phantom = odf.fibre_phantom(size=14 if bench.quick else 26, seed=100 + seed, **shape)
        fods = {"jmr": _fit(phantom).fod, "MRtrix": mrtrix_csd(bench, phantom)[0]}
        fods |= dipy_fods(phantom, 20 if bench.quick else 600)
        scores = {tool: _peak_errors(fod, phantom.fibres) for tool, fod in fods.items()}
        details = (
            f"{tool} {error:.2f}°, {false:.1%} false, {missed:.1%} missed"
            for tool, (error, false, missed) in scores.items()
        )
        ratio = scores["jmr"][0] / scores["MRtrix"][0]
        yield Measurement(
            f"{name}: error over MRtrix's", ratio, at_most=0.5, detail="; ".join(details)
        )
        excess = 100 * np.subtract(scores["jmr"], scores["MRtrix"])[1:].max()
        yield Measurement(f"{name}: more false or missed peaks", excess, "points", at_most=0)


def fiber_cup(bench: Bench) -> Iterator[Measurement]:
    yield from _fiber_cup_at(bench, 1500, most_deg=7)
    if not bench.quick:
        yield from _fiber_cup_at(bench, 650, most_deg=6)


def _fiber_cup_at(bench: Bench, b_value: int, most_deg: float) -> Iterator[Measurement]:
    repeats = [read_dwi(bench, "fibercup", f"acq-{number}_b-{b_value}") for number in (1, 2)]
    what = f"Fiber Cup at b = {b_value}"
    mask, weighted = repeats[0].mask, repeats[0].b_values > 0
    tools = {
        "jmr": [(fit.fod, fit.response) for fit in map(_fit, repeats)],
        "MRtrix": [mrtrix_csd(bench, repeat) for repeat in repeats],
        "dwidenoise, MRtrix": [mrtrix_csd(bench, denoised(bench, r, (5, 5, 3))) for r in repeats],
    }
    for width in _WIDTHS_VOXELS[: 1 if bench.quick else None]:
        blurred = (smoothed(repeat, (width, width, width)) for repeat in repeats)
        tools[f"Gaussian of {width:g}, MRtrix"] = [mrtrix_csd(bench, own) for own in blurred]
    angles_deg, misfits = {}, {}
    for tool, fits in tools.items():
        peaks = (odf.find_peaks(fod[mask], 1) for fod, _ in fits)
        angles_deg[tool] = float(np.median(odf.angular_errors_deg(*peaks)))
        residuals = [
            fod[mask] @ odf.convolution_matrix(other.directions[weighted], response, 8).T
            - other.series[mask][:, weighted]
            for (fod, response), other in zip(fits, repeats[::-1], strict=True)
        ]
        misfits[tool] = root_mean_square(np.array(residuals))
    yield Measurement(
        f"{what}: median angle between repeats",
        *(angles_deg["jmr"], "°"),
        at_most=most_deg,
        detail=f"MRtrix {angles_deg['MRtrix']:.1f}°",
    )
    yield Measurement(
        f"{what}: error in predicting the other repeat, over MRtrix's",
        misfits["jmr"] / misfits["MRtrix"],
        at_most=1,
        detail=f"RMS {misfits['jmr']:.3f} against {misfits['MRtrix']:.3f}",
    )
    for tool in list(tools)[2:]:
        yield Measurement(
            f"{what}: {tool}", angles_deg[tool], "°", detail=f"RMS {misfits[tool]:.3f}"
        )


def whole_brain(bench: Bench) -> Iterator[Measurement]:
    folder, response = bench.data("odf/brain_b2000"), bench.scratch / "response.txt"
    scan = (folder / "dwi.nii.gz", "--mask", folder / "mask.nii.gz", "--lmax", 8)
    bench.jmr("odf", *scan, "--penalty", "l2")
    shutil.copy(bench.scratch / "result" / "response.txt", response)
    peer = functools.partial(
        bench.process,
        *("dwi2fod", "csd", folder / "dwi.nii.gz", response, bench.scratch / "fod.nii.gz"),
        *("-fslgrad", folder / "dwi.bvec", folder / "dwi.bval", "-mask", folder / "mask.nii.gz"),
        *("-lmax", 8, *MRTRIX_FLAGS),
    )
    for name, flags, limit in (("--penalty l2", ["--penalty", "l2"], 0.7), ("default", [], 0.6)):
        own = functools.partial(bench.jmr, "odf", *scan, "--response", response, *flags)
        ours, theirs = (cost.seconds for cost in bench.in_turn([own, peer], rounds=3))
        yield Measurement(
            f"brain, {name}: time over dwi2fod csd's",
            ours / theirs,
            at_most=limit,
            detail=f"{ours:.1f} s ({_solve_seconds(bench):.1f} s of it the fit) to {theirs:.1f} s",
        )


def multi_tissue(bench: Bench) -> Iterator[Measurement]:
    folder, crop = bench.data("odf/mrtrix_msmt"), read_dwi(bench, "mrtrix_msmt", "dwi")
    copies = 1 if bench.quick else -(-50_000 // int(crop.mask.sum()))
    dwi, table, mask = write_scan(bench.scratch, np.vstack([crop.series] * copies), crop)
    wm, gm, csf = (folder / f"response_{tissue}.txt" for tissue in ("wm", "gm", "csf"))
    outputs = (
        word for path in (wm, gm, csf) for word in (path, bench.scratch / f"{path.stem}.nii.gz")
    )
    flags = ("-grad", table, "-mask", mask, *MRTRIX_FLAGS)
    theirs = bench.process("dwi2fod", "msmt_csd", dwi, *outputs, *flags).seconds
    words = (
        *("odf", dwi, "--grad", table, "--mask", mask, "--model", "msmt", "--penalty", "l2"),
        *("--response", wm, "--gm-response", gm, "--csf-response", csf),
    )
    ours = min(bench.jmr(*words).seconds for _ in range(2))
    yield Measurement(
        "multi-tissue: speed over dwi2fod msmt_csd's",
        theirs / ours,
        at_least=5,
        detail=f"{copies * crop.mask.sum()} voxels: {ours:.1f} s against {theirs:.1f} s",
    )
    for name, tissue in (("fod", "wm"), ("gm", "gm"), ("csf", "csf")):
        found = io.read_image(bench.scratch / "result" / f"{name}.nii.gz").data[: len(crop.mask)]
        expected = io.read_image(folder / f"ref_fod_{tissue}.nii.gz").data
        correlation = np.corrcoef(found[crop.mask].ravel(), expected[crop.mask].ravel())[0, 1]
        yield Measurement(f"multi-tissue: correlation, {tissue}", correlation, "", at_least=0.99)


def scaling(bench: Bench) -> Iterator[Measurement]:
    slab = odf.fibre_phantom(
        size=20 if bench.quick else 89, directions=90, snr=1e6, background_mm2_s=1e-3
    )
    random, costs = np.random.default_rng(0), []
    for slabs in (5, 30):
        series = np.tile(slab.series.astype(np.float32), (1, 1, slabs, 1))
        series += 60 * random.standard_normal(series.shape, np.float32)
        dwi, table, mask = write_scan(bench.scratch, series, slab)
        cost = bench.jmr("odf", dwi, "--grad", table, "--mask", mask)
        costs.append((slabs * slab.mask.size, cost))
    (few, small), (many, large) = costs
    yield Measurement(f"{many} voxels × 90 directions: memory", large.peak_gb, "GB", at_most=6)
    yield Measurement(
        "time per voxel, over that of a sixth of them",
        (large.seconds / many) / (small.seconds / few),
        at_most=1.25,
        detail=f"{large.seconds:.0f} s against {small.seconds:.0f} s",
    )


def solvers(bench: Bench) -> Iterator[Measurement]:
    """Each at the loosest tolerance that comes within 2 % of the minimiser."""
    coherent = odf.OdfSettings(penalty="hor", horizontal_weight=0.3)
    linear = dataclasses.replace(coherent, basis="linear", subdivisions=5)
    cases = {
        "l2": (40, odf.OdfSettings(penalty="l2"), ("admm", "nesterov", "newton")),
        "hor": (40, coherent, ("nesterov", "newton")),
        "hor, linear basis": (10, linear, ("nesterov", "newton")),
    }
    for name, (size, settings, names) in cases.items():
        phantom = odf.fibre_phantom(size=10 if bench.quick else size, snr=10)
        response = _fit(phantom, odf.OdfSettings(penalty="l2")).response
        exact = _fit(phantom, dataclasses.replace(settings, solver="newton"), response).fod
        seconds = {
            solver: _seconds_to(exact, bench, phantom, settings, solver, response)
            for solver in names
        }
        yield Measurement(
            f"{name}: time of the next fastest solver over the default's",
            min(seconds[solver] for solver in names[1:]) / seconds[names[0]],
            at_least=1,
            detail=", ".join(f"{solver} {value:.2f} s" for solver, value in seconds.items()),
        )


def _seconds_to(
    exact: np.ndarray, bench: Bench, scan: Any, settings: Any, solver: str, response: np.ndarray
) -> float:
    for tolerance in (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4):
        settings = dataclasses.replace(settings, solver=solver, tolerance=tolerance)
        if relative_error(_fit(scan, settings, response).fod, exact) < 0.02:
            break
    return bench.seconds(lambda: _fit(scan, settings, response), repeats=2)


def _fit(scan: Any, settings: odf.OdfSettings | None = None, response: Any = None) -> Any:
    acquisition = (scan.series, scan.b_values, scan.directions)
    return odf.fit_odf(
        *acquisition, settings, mask=scan.mask, affine=scan.affine, response=response
    )


def _solve_seconds(bench: Bench) -> float:
    return json.loads((bench.scratch / "result" / "run.json").read_text())["seconds"]["solve"]


def _peak_errors(fod: np.ndarray, fibres: np.ndarray) -> tuple[float, float, float]:
    """The mean angle from a fibre to the nearest peak; false and missed peaks per fibre."""
    inside = np.any(fibres, axis=(-2, -1))
    peaks, fibres = odf.find_peaks(fod[inside], relative_threshold=_PEAK_THRESHOLD), fibres[inside]

    def found(these: np.ndarray, among: np.ndarray) -> np.ndarray:
        voxel = np.nonzero(np.linalg.norm(these, axis=-1))[0]
        return np.bincount(
            voxel, odf.angular_errors_deg(among, these) < _SAME_FIBRE_DEG, len(these)
        )

    matched = np.minimum(found(fibres, peaks), found(peaks, fibres)).sum()
    true, reported = (np.any(vectors, axis=-1).sum() for vectors in (fibres, peaks))
    error_deg = float(odf.angular_errors_deg(peaks, fibres).mean())
    return error_deg, (reported - matched) / true, (true - matched) / true


COMPARISONS = [accuracy, fiber_cup, whole_brain, multi_tissue, scaling, solvers]
