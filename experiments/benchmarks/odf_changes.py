"""A known change of fibre density is put into a scan, and should come out at its true size."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from experiments.benchmarks.harness import Bench, Measurement
from experiments.benchmarks.odf_peers import (
    MRTRIX_FLAGS,
    Dwi,
    denoised,
    mrtrix_csd,
    read_dwi,
    smoothed,
)
from jmr import io, odf
from jmr.odf.sphere.directions import spiral_directions
from jmr.scan.noise import add_rician_noise

_PROTOCOLS = (  # b, directions, SNR and noise
    (3000, 60, 30, "Rician"),
    (1000, 30, 15, "Rician"),
    (1000, 60, 40, "Rician"),
    (3000, 30, 15, "Rician"),
    (3000, 30, 15, "Gaussian"),
)
_DENSITY = 0.6  # of the simulated bundle; half of it is lost in a lesion, or added as a tract
_MEASURED_CHANGE = 0.3  # of the density in the response's voxels
_AXIAL_MM2_S, _RADIAL_MM2_S = 1.7e-3, 0.2e-3
_LOBE_COSINE = 0.85  # 32°, which holds a lobe of order 8
_WIDTHS_VOXELS = (0.7, 0.7, 0.7)  # the Gaussian that gives the best angles in the measured brain

Densities = Callable[[Bench, np.ndarray, np.ndarray], np.ndarray]
"""From a list of ODFs and an axis for each, the density of fibres along it."""


@dataclass(frozen=True)
class Change:
    """Fibres along `axes` are added to the `voxels`, in the amount `density`."""

    voxels: np.ndarray
    axes: np.ndarray
    density: float


def cone_densities(_: Bench, fod: np.ndarray, axes: np.ndarray) -> np.ndarray:
    sphere = spiral_directions(1500)
    amplitudes = np.maximum(fod @ odf.spherical_harmonics(sphere, 8).T, 0)
    return 4 * np.pi * (amplitudes * (np.abs(axes @ sphere.T) > _LOBE_COSINE)).mean(axis=1)


def whole_densities(_: Bench, fod: np.ndarray, __: np.ndarray) -> np.ndarray:
    return np.sqrt(4 * np.pi) * fod[:, 0]


def fixel_densities(bench: Bench, fod: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """By MRtrix's fod2fixel, with its default threshold."""
    path, folder = bench.scratch / "listed.nii", bench.scratch / "fixels"
    io.write_image(path, fod[:, None, None], io.Grid((len(fod), 1, 1), np.eye(4)))
    for old in folder.glob("*"):
        old.unlink()
    bench.process("fod2fixel", path, folder, "-afd", "afd.nii", "-nii", *MRTRIX_FLAGS)
    index, directions, densities = (
        np.squeeze(io.read_image(folder / f"{name}.nii").data)
        for name in ("index", "directions", "afd")
    )
    along = np.zeros(len(fod))
    for voxel, (count, first) in enumerate(index.astype(int)):
        own = slice(first, first + count)
        along[voxel] = densities[own] @ (np.abs(directions[own] @ axes[voxel]) > _LOBE_COSINE)
    return along


def simulated_changes(bench: Bench) -> Iterator[Measurement]:
    """Against the density of the bundle where it is unchanged."""
    for seed, protocol in enumerate(_PROTOCOLS[: 1 if bench.quick else None]):
        what = "b = {}, {} directions, SNR {}, {}".format(*protocol)
        for name, gains in _simulated_gains(bench, *_simulated(*protocol, seed)):
            yield _measurement(f"{what}: {name}", gains)


def _simulated_gains(
    bench: Bench, scan: Dwi, healthy: Change, changes: dict[str, Change]
) -> Iterator[tuple[str, dict[str, float]]]:
    fods = {tool: fit(scan) for tool, fit in _tools(bench).items()}

    def gain(fod: np.ndarray, change: Change, measure: Densities) -> float:
        bundle = measure(bench, fod[healthy.voxels], healthy.axes).mean() / healthy.density
        found = measure(bench, fod[change.voxels], change.axes).mean() / bundle
        return (found - healthy.density * (change.density < 0)) / change.density

    for name, change in changes.items():
        gains = {tool: gain(fod, change, cone_densities) for tool, fod in fods.items()}
        gains["jmr by fod2fixel"] = gain(fods["jmr"], change, fixel_densities)
        yield name, gains


def measured_changes(bench: Bench) -> Iterator[Measurement]:
    """The difference between two fits with one response, against the density that was added."""
    scan = read_dwi(bench, "brain_b2000", "dwi")
    if bench.quick:
        scan = replace(scan, series=scan.series[:, :, 26:34], mask=scan.mask[:, :, 26:34])
    alone = _fit(scan, odf.OdfSettings(penalty="l2"))
    assert alone.response is not None
    changed, changes = _with_changes_in_white_matter(scan, alone, alone.response)
    np.savetxt(bench.scratch / "response.txt", alone.response)
    tools = _tools(bench, alone.response)
    fods = {tool: (fit(scan), fit(changed)) for tool, fit in tools.items()}

    def gain(tool: str, change: Change, measure: Densities) -> float:
        before, after = (measure(bench, fod[change.voxels], change.axes) for fod in fods[tool])
        return (after - before).mean() / change.density

    for name, change in changes.items():
        gains = {tool: gain(tool, change, cone_densities) for tool in fods}
        gains["jmr by fod2fixel"] = gain("jmr", change, fixel_densities)
        gains["MRtrix by fod2fixel"] = gain("MRtrix", change, fixel_densities)
        gains["jmr's whole voxel"] = gain("jmr", change, whole_densities)
        yield _measurement(f"measured brain: {name}", gains)


def _measurement(what: str, gains: dict[str, float]) -> Measurement:
    detail = ", ".join(f"{tool} × {gain:.2f}" for tool, gain in gains.items() if tool != "jmr")
    return Measurement(f"{what}, gain", gains["jmr"], at_least=0.88, at_most=1.12, detail=detail)


def _fit(
    scan: Dwi, settings: odf.OdfSettings | None, response: np.ndarray | None = None
) -> odf.OdfFit:
    acquisition = (scan.series, scan.b_values, scan.directions)
    return odf.fit_odf(
        *acquisition, settings, mask=scan.mask, affine=scan.affine, response=response
    )


def _tools(
    bench: Bench, response: np.ndarray | None = None
) -> dict[str, Callable[[Dwi], np.ndarray]]:
    """With a `response`, MRtrix reads it from the scratch folder."""

    def mrtrix(scan: Dwi) -> np.ndarray:
        return mrtrix_csd(bench, scan, keep_response=response is not None)[0]

    return {
        "jmr": lambda scan: _fit(scan, None, response).fod,
        "MRtrix": mrtrix,
        "denoised": lambda scan: mrtrix(denoised(bench, scan, (5, 5, 5))),
        "smoothed": lambda scan: mrtrix(smoothed(scan, _WIDTHS_VOXELS)),
    }


def _simulated(
    b_value: float, directions: int, snr: float, noise: str, seed: int
) -> tuple[Dwi, Change, dict[str, Change]]:
    """A bundle with lesions of one voxel, and tracts one voxel wide that cross it along y."""
    random, shape = np.random.default_rng(seed), (21, 16, 12)
    tract_axis = np.array([0.0, 1, 0])
    bundle_axis = Rotation.from_rotvec(random.uniform(0, np.pi) * tract_axis).apply([1.0, 0, 0])
    healthy, lesions, tracts = np.zeros((3, *shape), bool)
    healthy[:, :, 4], lesions[1::4, 1::4, 6::4], tracts[2::4, :, 1] = True, True, True

    b_values = np.append(0, np.full(directions, b_value))
    gradients = np.vstack([np.zeros(3), spiral_directions(directions)])
    cosines = np.array([bundle_axis, tract_axis]) @ gradients.T
    signals = np.exp(-b_values * (_RADIAL_MM2_S + (_AXIAL_MM2_S - _RADIAL_MM2_S) * cosines**2))
    densities = _DENSITY * np.stack([1 - lesions / 2, tracts / 2], axis=-1)
    clean = 1000 * densities @ signals
    clean[..., 0] = 1000  # the rest of each voxel is water whose weighted signal is gone
    add_noise = partial(add_rician_noise, random) if noise == "Rician" else random.normal
    series = add_noise(clean, 1000 / snr)
    scan = Dwi(series, np.ones(shape, bool), np.diag([2.0, 2, 2, 1]), b_values, gradients)

    def change(voxels: np.ndarray, axis: np.ndarray, density: float) -> Change:
        return Change(voxels, np.tile(axis, (voxels.sum(), 1)), density)

    changes = {
        "lesion": change(lesions, bundle_axis, -_DENSITY / 2),
        "tract": change(tracts, tract_axis, _DENSITY / 2),
    }
    return scan, change(healthy, bundle_axis, _DENSITY), changes


def _with_changes_in_white_matter(
    scan: Dwi, alone: odf.OdfFit, response: np.ndarray
) -> tuple[Dwi, dict[str, Change]]:
    """Lesions of one voxel, and tracts along the first axis, judged where they cross a bundle."""
    heights = np.linalg.norm(alone.peaks, axis=-1)
    axes = alone.peaks / np.maximum(heights, 1e-30)[..., None]
    white = heights[..., 0] > np.quantile(heights[scan.mask, 0], 0.8)
    line_axis = scan.affine[:3, 0] / np.linalg.norm(scan.affine[:3, 0])
    is_crossed = np.abs(axes[..., 0, :] @ line_axis) < np.cos(np.deg2rad(60))
    lesions, lines = np.zeros((2, *white.shape), bool)
    lesions[::4, ::4, ::6], lines[:, 2::4, 3::6] = True, True
    lesions &= white
    lesion = Change(lesions, axes[lesions, 0], -_MEASURED_CHANGE)
    tracts, crossings = (
        Change(voxels, np.tile(line_axis, (voxels.sum(), 1)), _MEASURED_CHANGE)
        for voxels in (lines, lines & white & is_crossed)
    )
    changed = _with_change(_with_change(scan, response, lesion), response, tracts)
    return changed, {"lesion": lesion, "tract": crossings}


def _with_change(scan: Dwi, response: np.ndarray, change: Change) -> Dwi:
    weighted = scan.b_values > 0
    matrix = odf.convolution_matrix(scan.directions[weighted], response, 8)
    added = np.zeros((len(change.axes), len(weighted)))
    added[:, weighted] = change.density * odf.spherical_harmonics(change.axes, 8) @ matrix.T
    series = scan.series.astype(np.float32)
    series[change.voxels] += added
    return replace(scan, series=series)


COMPARISONS = [simulated_changes, measured_changes]
