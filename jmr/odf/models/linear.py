"""The models that are inverted: what each takes as data, and its matrix."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from jmr.errors import InputError
from jmr.odf.models.convolution import convolution_matrix
from jmr.odf.models.plausibility import belonging_check
from jmr.odf.models.qball import UNIT_MASS, double_logarithm, solid_angle_gains
from jmr.odf.models.response import (
    fit_response,
    gaussian_response,
    grey_matter_and_csf_voxels,
    isotropic_response,
    shape_check,
)
from jmr.odf.models.single_fibres import find_single_fibres, single_fibre_checks
from jmr.odf.scan import Scan
from jmr.odf.sphere.harmonics import spherical_harmonics
from jmr.scan.checks import Check
from jmr.settings.odf import OdfSettings

_ROOT_SPHERE = np.sqrt(4 * np.pi)
_MASS_WEIGHT = 100.0  # of the row that holds the ODF's integral at one


@dataclass(frozen=True, kw_only=True)
class LinearModel:
    """data = matrix · (the ODF's harmonics, then one coefficient per isotropic tissue)"""

    data: Float[np.ndarray, "voxel measurement"]
    matrix: Float[np.ndarray, "measurement coefficient"]
    directional: Bool[np.ndarray, " measurement"]
    """Which measurements have a gradient direction."""
    response: Float[np.ndarray, "shell order"] | None = None
    tissue_responses: Mapping[str, Float[np.ndarray, " shell"]]
    response_voxels: Int[np.ndarray, " chosen"] | None = None
    """Those that an estimated response came from."""
    checks: tuple[Check, ...] = ()


def model_for(
    scan: Scan,
    settings: OdfSettings,
    response: np.ndarray | None,
    tissue_responses: Mapping[str, np.ndarray],
) -> LinearModel:
    if settings.model == "msmt":
        return multi_tissue_model(scan, settings, response, tissue_responses)
    if settings.model == "csa-inverse":
        return solid_angle_model(scan, settings.lmax)
    return single_tissue_model(scan, settings, response)


def single_tissue_model(
    scan: Scan, settings: OdfSettings, response: np.ndarray | None
) -> LinearModel:
    """The weighted signals of all shells, in the scaled form over the unweighted signal."""
    scaled = settings.model == "scaled-csd"
    fitted = scan.scaled("The model scaled-csd") if scaled else scan
    if response is None:
        response, voxels, checks = _estimated_response(scan, fitted, settings)
    else:
        unweighted, response = _split_rows(response, scan, "response")
        belongs = belonging_check(scan, response, unweighted, any_scale=scaled)
        response = _relative(response, unweighted) if scaled else response
        voxels, checks = None, (shape_check(response, None), belongs)
    own = scan.weighted
    rows = response[scan.shell[own]] / fitted.intensity
    return LinearModel(
        data=fitted.signals[:, own],
        matrix=convolution_matrix(scan.directions[own], rows, settings.lmax),
        directional=own[own],
        response=response,
        tissue_responses={},
        response_voxels=voxels,
        checks=checks,
    )


def multi_tissue_model(
    scan: Scan,
    settings: OdfSettings,
    response: np.ndarray | None,
    tissue_responses: Mapping[str, np.ndarray],
) -> LinearModel:
    """All signals, from fibres and isotropic tissues. One weighted shell allows one of those."""
    scan.unweighted_mean("The model msmt")
    if (response is None) != (not tissue_responses):
        raise InputError(
            "The tissues' responses must share one scale. Give that of white matter and that of "
            "grey matter, CSF or both, or give none."
        )
    if response is None:
        response, voxels, checks = _estimated_response(scan, scan, settings)
        unweighted = scan.intensity * isotropic_response(scan, voxels)[0]
        found = dict(zip(("gm", "csf"), grey_matter_and_csf_voxels(scan), strict=True))
        tissues = {
            name: scan.intensity * isotropic_response(scan, found[name])
            for name in list(found)[-len(scan.shell_b_values) :]
        }
    else:
        unweighted, response = _split_rows(response, scan, "response", need_unweighted=True)
        belongs = belonging_check(scan, response, unweighted)
        voxels, checks = None, (shape_check(response, None), belongs)
        tissues = {name: _tissue_rows(rows, scan, name) for name, rows in tissue_responses.items()}
        if len(tissues) > len(scan.shell_b_values):
            raise InputError(
                f"b = 0 and b = {scan.listed_shells} cannot tell {len(tissues) + 1} tissues apart. "
                "Leave out the response of grey matter."
            )
    response = np.vstack([unweighted * np.eye(response.shape[1])[0], response])
    fibres = convolution_matrix(scan.directions, response[scan.shell + 1], settings.lmax)
    matrix = np.column_stack([fibres, *(rows[scan.shell + 1] for rows in tissues.values())])
    return LinearModel(
        data=scan.signals,
        matrix=matrix / scan.intensity,
        directional=scan.weighted,
        response=response,
        tissue_responses=tissues,
        response_voxels=voxels,
        checks=checks,
    )


def solid_angle_model(scan: Scan, lmax: int) -> LinearModel:
    """The double logarithm less its mean, and a heavy last row that makes the ODF a density."""
    own = scan.weighted
    data = double_logarithm(scan.scaled("The model csa-inverse").signals[:, own])
    anisotropic = (
        spherical_harmonics(scan.directions[own], lmax)[:, 1:] / solid_angle_gains(lmax)[1:]
    )
    matrix = np.pad(anisotropic - anisotropic.mean(axis=0), [(0, 1), (1, 0)])
    matrix[-1, 0] = _MASS_WEIGHT * np.linalg.norm(matrix[:, 1:6]) / np.sqrt(5)
    mass = np.full((len(data), 1), matrix[-1, 0] * UNIT_MASS, np.float32)
    return LinearModel(
        data=np.hstack([data - data.mean(axis=1, keepdims=True), mass]),
        matrix=matrix,
        directional=np.append(own[own], False),
        tissue_responses={},
    )


def _estimated_response(
    scan: Scan, fitted: Scan, settings: OdfSettings
) -> tuple[np.ndarray, np.ndarray, tuple[Check, ...]]:
    """On the scale of the `fitted` signals; with its voxels and its checks."""
    found = find_single_fibres(scan)
    response = fit_response(fitted, found.voxels, found.axes)
    rows = response.rows
    if settings.response_form == "gaussian":
        rows = gaussian_response(fitted, found.voxels, settings.lmax)
    checks = (*single_fibre_checks(scan, found), shape_check(rows, response.misfit))
    return fitted.intensity * rows, found.voxels, checks


def _relative(response: np.ndarray, unweighted: float | None) -> np.ndarray:
    if unweighted is not None:
        return response * _ROOT_SPHERE / unweighted
    if response[:, 0].max() > _ROOT_SPHERE:
        raise InputError(
            "The model scaled-csd needs the response relative to the unweighted signal. "
            "Give one with a first row for b = 0, or use the model csd."
        )
    return response


def _split_rows(
    rows: np.ndarray, scan: Scan, name: str, *, need_unweighted: bool = False
) -> tuple[float | None, np.ndarray]:
    """The first coefficient at b = 0, if there is such a row, and the weighted shells' rows."""
    rows, shells = np.atleast_2d(np.asarray(rows, np.float64)), len(scan.shell_b_values)
    if not (np.isfinite(rows).all() and (rows[:, 0] > 0).all()):
        raise InputError(
            f"Each row of the {name} needs finite values, of which the first is positive."
        )
    unweighted = len(rows) > 1 and (np.abs(rows[0, 1:]) < 0.01 * rows[0, 0]).all()
    if len(rows) != shells + unweighted or (need_unweighted and not unweighted):
        raise InputError(
            f"The {name} has {len(rows)} row{'s' * (len(rows) > 1)}"
            f"{', the first for b = 0' * bool(unweighted)}, but the scan's weighted shells are at "
            f"b = {scan.listed_shells}. Give one row for each"
            + (", after one for b = 0." if need_unweighted else ", or choose some with --shells.")
        )
    return (float(rows[0, 0]), rows[1:]) if unweighted else (None, rows)


def _tissue_rows(rows: np.ndarray, scan: Scan, tissue: str) -> np.ndarray:
    column = np.reshape(rows, (-1, 1))
    unweighted, weighted = _split_rows(column, scan, f"{tissue} response", need_unweighted=True)
    return np.append(unweighted or 0.0, weighted)
