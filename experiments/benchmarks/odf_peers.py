"""MRtrix's and DIPY's deconvolutions, each with the response that its own tools estimate."""

import warnings
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from experiments.benchmarks.harness import Bench, UnavailableError
from jmr import io, odf

MRTRIX_FLAGS = ("-nthreads", 2, "-force", "-quiet")
_DIPY = ("core.gradients", "data", "reconst.csdeconv", "reconst.dti", "reconst.rumba")


@dataclass(frozen=True)
class Dwi:
    """A measured scan, under the names that a `FibrePhantom` has."""

    series: np.ndarray
    mask: np.ndarray
    affine: np.ndarray
    b_values: np.ndarray
    directions: np.ndarray

    def of_volumes(self, volumes: np.ndarray) -> "Dwi":
        table = self.b_values[volumes], self.directions[volumes]
        return Dwi(self.series[..., volumes], self.mask, self.affine, *table)


def read_dwi(bench: Bench, name: str, stem: str) -> Dwi:
    folder = bench.data(f"odf/{name}")
    image = io.read_series(folder / f"{stem}.nii.gz")
    mask, table = io.read_mask(folder / "mask.nii.gz", image.grid), io.read_gradients(image)
    return Dwi(image.data, mask, image.grid.affine, table.b_values, table.directions)


def smoothed(scan: Dwi, widths_voxels: tuple[float, float, float]) -> Dwi:
    """By a Gaussian within the mask."""
    inside = scan.mask[..., None].astype(np.float32)
    sums = ndimage.gaussian_filter(scan.series * inside, (*widths_voxels, 0))
    weights = ndimage.gaussian_filter(inside, (*widths_voxels, 0))
    return replace(scan, series=sums / np.maximum(weights, 1e-6))


def denoised(bench: Bench, scan: Dwi, extent: tuple[int, int, int]) -> Dwi:
    """By MRtrix's dwidenoise, in windows of so many voxels."""
    dwi, result = write_scan(bench.scratch, scan.series, scan)[0], bench.scratch / "denoised.nii"
    bench.process("dwidenoise", dwi, result, "-extent", ",".join(map(str, extent)), *MRTRIX_FLAGS)
    return replace(scan, series=io.read_image(result).data)


def write_scan(folder: Path, series: np.ndarray, scan: Any) -> tuple[Path, Path, Path]:
    """The series, and the MRtrix table and mask of something shaped like a `FibrePhantom`."""
    paths = folder / "dwi.nii", folder / "grad.b", folder / "mask.nii"
    grid = io.Grid(series.shape[:3], scan.affine)
    io.write_image(paths[0], series, grid)
    np.savetxt(paths[1], np.column_stack([scan.directions, scan.b_values]))
    io.write_image(paths[2], np.resize(scan.mask, grid.shape), grid)
    return paths


def mrtrix_csd(
    bench: Bench, scan: Any, *, keep_response: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The FOD to order 8, and the response, which may be kept from the call before."""
    dwi, table, mask = write_scan(bench.scratch, scan.series, scan)
    response, fod = bench.scratch / "response.txt", bench.scratch / "fod.nii"
    common, voxels = ("-grad", table, "-mask", mask, *MRTRIX_FLAGS), int(scan.mask.sum())
    # Its defaults count on a whole brain: they would take crossings for single fibres here.
    counts = ("-number", min(300, voxels // 7), "-iter_voxels", min(3000, voxels))
    scratch = ("-scratch", bench.scratch)
    if not keep_response:
        bench.process("dwi2response", "tournier", dwi, response, *counts, *scratch, *common)
    bench.process("dwi2fod", "csd", dwi, response, fod, "-lmax", 8, *common)
    return io.read_image(fod).data, io.read_response(response)


def dipy_fods(scan: odf.FibrePhantom, rumba_iterations: int = 600) -> dict[str, np.ndarray]:
    """CSD, and RUMBA-SD with total variation, in our harmonics to order 8."""
    try:
        gradients, data, csdeconv, dti, rumba = (import_module(f"dipy.{name}") for name in _DIPY)
    except ImportError:
        raise UnavailableError("needs DIPY") from None

    default_sphere = data.default_sphere
    table = gradients.gradient_table(scan.b_values, bvecs=scan.directions)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tensors: Any = dti.TensorModel(table).fit(scan.series, mask=scan.mask)
        fibres = tensors.fa > np.quantile(tensors.fa[scan.mask], 6 / 7)
        response, _ = csdeconv.response_from_mask_ssst(table, scan.series, fibres)
        models: dict[str, Any] = {
            "DIPY's CSD": csdeconv.ConstrainedSphericalDeconvModel(table, response),
            "RUMBA-SD with TV": rumba.RumbaSDModel(
                table,
                wm_response=response[0],
                n_iter=rumba_iterations,
                voxelwise=False,
                use_tv=True,
                sphere=default_sphere,
            ),
        }
        expansion = np.linalg.pinv(odf.spherical_harmonics(default_sphere.vertices, 8)).T
        return {
            name: model.fit(scan.series, mask=scan.mask).odf(sphere=default_sphere) @ expansion
            for name, model in models.items()
        }
