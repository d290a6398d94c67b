"""Fibre ODFs from a diffusion-weighted scan."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jmr.errors import InputError
from jmr.numerics import Convergence, Progress
from jmr.numerics.solution import silent
from jmr.numerics.voxels import unmask, usable_voxels
from jmr.odf.convolution import convolution_matrix, find_shells
from jmr.odf.deconvolution import Weights, deconvolve, padded_rows
from jmr.odf.harmonics import generalised_anisotropy, spherical_harmonics
from jmr.odf.horizontal import HorizontalPenalty
from jmr.odf.peaks import find_peaks
from jmr.odf.response import estimate_response
from jmr.odf.weight_choice import choose_horizontal_weight
from jmr.settings.odf import OdfSettings

_ANGULAR_PER_HORIZONTAL = 1e-4


@dataclass(frozen=True, kw_only=True)
class OdfFit(Convergence):
    """Maps in world axes, zero outside `mask`."""

    mask: Bool[np.ndarray, "x y z"]
    fod: Float[np.ndarray, "x y z harmonic"]
    peaks: Float[np.ndarray, "x y z peak 3"]
    gfa: Float[np.ndarray, "x y z"]
    response: Float[np.ndarray, "shell order"]
    shell_b_values: Float[np.ndarray, " shell"]
    horizontal_weight: float
    angular_weight: float


def fit_odf(
    series: np.ndarray,
    b_values: np.ndarray,
    directions: np.ndarray,
    settings: OdfSettings | None = None,
    *,
    mask: np.ndarray | None = None,
    affine: np.ndarray | None = None,
    response: np.ndarray | None = None,
    progress: Progress = silent,
) -> OdfFit:
    """Minimise ‖Bψ − s‖² + α‖ψ‖² + β‖u·∇ψ‖² + γ‖Grad ψ‖² over ODFs ψ ≥ 0.

    `series` is (x, y, z, volume), and `directions` are unit vectors in the world axes of `affine`.
    `response` has a row per weighted shell, perhaps after one for b = 0; it is estimated if absent.
    """
    settings = settings or OdfSettings()
    affine = np.eye(4) if affine is None else affine
    mask = usable_voxels(series, mask)
    if not series.shape[3] == len(b_values) == len(directions):
        raise InputError(
            f"The series has {series.shape[3]} volumes, but there are {len(b_values)} b-values "
            f"and {len(directions)} directions."
        )
    shell, shell_b_values = find_shells(b_values)
    weighted = shell >= 0
    shell, directions = shell[weighted], directions[weighted]
    if len(shell) < 6 or np.linalg.matrix_rank(spherical_harmonics(directions, 2), 1e-2) < 6:
        raise InputError("An ODF needs at least 6 distinct diffusion-weighted directions.")
    signals = series[mask][:, weighted].astype(np.float32, copy=False)

    if response is None:
        progress("Estimating the response", 0, 1)
        response = estimate_response(signals, directions, shell)
    response = _weighted_rows(np.atleast_2d(response), shell_b_values)
    matrix = convolution_matrix(directions, response[shell], settings.lmax)

    def weights_for(horizontal: float) -> Weights:
        angular = settings.angular_weight
        if angular is None:
            angular = _ANGULAR_PER_HORIZONTAL * horizontal * (settings.penalty == "hor+grad")
        return Weights(settings.l2_weight, horizontal, angular)

    horizontal = 0.0 if settings.penalty == "l2" else settings.horizontal_weight
    if horizontal is None:
        horizontal = choose_horizontal_weight(signals, matrix, mask, affine, weights_for, progress)
    weights = weights_for(horizontal)
    fit = deconvolve(
        signals,
        matrix,
        weights,
        HorizontalPenalty.on(mask, affine, settings.lmax, padded_rows(len(signals))),
        max_iterations=settings.max_iterations,
        on_step=lambda done: progress("Deconvolving", done, settings.max_iterations),
    )
    return OdfFit(
        mask=mask,
        fod=unmask(fit.value, mask),
        peaks=unmask(find_peaks(fit.value), mask),
        gfa=unmask(generalised_anisotropy(fit.value), mask),
        response=response,
        shell_b_values=shell_b_values,
        horizontal_weight=weights.horizontal,
        angular_weight=weights.angular,
        status=fit.status,
        history=fit.history,
    )


def _weighted_rows(response: np.ndarray, shell_b_values: np.ndarray) -> np.ndarray:
    if len(response) == len(shell_b_values) + 1 and abs(response[0, 1]) < 0.01 * response[0, 0]:
        return response[1:]
    if len(response) != len(shell_b_values):
        raise InputError(
            f"The response has {len(response)} rows, but the scan's weighted shells are at b = "
            f"{', '.join(f'{b:.0f}' for b in shell_b_values)}. Give one row for each."
        )
    return response
