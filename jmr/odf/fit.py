"""Fibre ODFs from a diffusion-weighted scan."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jmr.errors import InputError
from jmr.numerics import Progress, Status
from jmr.numerics.compute.batching import meanwhile
from jmr.numerics.solution import silent
from jmr.odf.deconvolution.densities import compile_refit, levelled, refit_densities
from jmr.odf.deconvolution.objective import (
    NEGATIVITY_WEIGHT,
    Deconvolution,
    Weights,
    deconvolve,
    fastest_solver,
    guided,
    relative_duality_gap,
)
from jmr.odf.deconvolution.weight_choice import choose_weights
from jmr.odf.gradient_check import axis_checks
from jmr.odf.models import linear
from jmr.odf.models.convolution import order_two_weight
from jmr.odf.models.qball import explicit_qball
from jmr.odf.models.tensor import fit_tensors, tensor_odf
from jmr.odf.scan import Scan, checked_scan
from jmr.odf.solvers.cone_quadratic import Stopping
from jmr.odf.sphere.bases import harmonic_basis, linear_basis, with_isotropic_tissues
from jmr.odf.sphere.harmonics import generalised_anisotropy, orders
from jmr.odf.sphere.peaks import find_peaks
from jmr.scan.checks import CheckedFit, announced, convergence_checks
from jmr.scan.residuals import residual_checks
from jmr.scan.voxels import unmask
from jmr.settings.odf import OdfSettings

_ANGULAR_PER_HORIZONTAL = 1e-4
_ISOTROPIC_PER_HORIZONTAL = 0.5  # more merges fibres that cross at 45°; less bends those in a ring
_IF_UNEXPLAINED = (
    "The model does not explain the scan. Check that the gradient table and any response belong "
    "to it, and that no volume is spoilt."
)


@dataclass(frozen=True, kw_only=True)
class OdfFit(CheckedFit):
    """Maps in world axes, zero outside `mask`."""

    mask: Bool[np.ndarray, "x y z"]
    fod: Float[np.ndarray, "x y z harmonic"]
    peaks: Float[np.ndarray, "x y z peak 3"]
    gfa: Float[np.ndarray, "x y z"]
    maps: Mapping[str, np.ndarray]
    """What only some fits have: fibre_density and response_voxels; gm and csf; tensor, FA, ADC and
    colour_FA; amplitudes."""
    shell_b_values: Float[np.ndarray, " shell"]
    """Of the weighted shells."""
    weights: Mapping[str, float] = field(default_factory=dict)
    """Of the penalties in use: l2, horizontal, isotropic, angular, guide."""
    response: Float[np.ndarray, "row order"] | None = None
    """A row per weighted shell; for msmt after one for b = 0."""
    tissue_responses: Mapping[str, Float[np.ndarray, " row"]] = field(default_factory=dict)
    nodes: Float[np.ndarray, "node 3"] | None = None
    """The directions of the linear basis's amplitudes."""
    solver: str | None = None
    duality_gap: float | None = None


def fit_odf(
    series: np.ndarray,
    b_values: np.ndarray,
    directions: np.ndarray,
    settings: OdfSettings | None = None,
    *,
    mask: np.ndarray | None = None,
    affine: np.ndarray | None = None,
    response: np.ndarray | None = None,
    tissue_responses: Mapping[str, np.ndarray] | None = None,
    weight_maps: Mapping[str, np.ndarray] | None = None,
    progress: Progress = silent,
) -> OdfFit:
    """Minimise ‖Bψ − s‖² + α‖ψ‖² + β‖u·∇ψ‖² + τ‖∇ψ‖² + γ‖Grad ψ‖² + κ‖gψ‖² over ψ ≥ 0.

    g is near one in the directions where a first fit finds no fibre nearby, and else near zero.
    With the default penalty, a deconvolution takes only the ODFs' shapes from this, and fits the
    fibres' densities to each voxel alone. The models qball, csa and tensor apply their formulas.

    `series` is (x, y, z, volume), and `directions` are unit vectors in the world axes of `affine`.
    `response` has a row per weighted shell, perhaps after one for b = 0; `tissue_responses` of "gm"
    and "csf" have a number for b = 0 and each shell. They are estimated if absent. `weight_maps`
    named "l2", "spatial" and "angular" multiply α, both β and τ, and γ.
    """
    settings, tissue_responses = settings or OdfSettings(), tissue_responses or {}
    _refuse_unused(settings, response, tissue_responses)
    scan = checked_scan(series, b_values, directions, mask, affine, settings.b0_threshold)
    factors = _weight_factors(weight_maps or {}, scan.mask, settings)
    if settings.model in ("qball", "csa", "csa-inverse") and len(scan.shell_b_values) > 1:
        raise InputError(
            f"The model {settings.model} needs one shell, but there are b = {scan.listed_shells}. "
            "Choose one with --shells."
        )
    of_axes = meanwhile(axis_checks, scan)
    if settings.inverted:
        progress("Setting up the model", 0, 1)
        model = linear.model_for(scan, settings, response, tissue_responses)
        fit = _by_inversion(scan, model, settings, factors, progress)
    else:
        fit = _by_formula(scan, settings)
    return replace(fit, checks=announced(*of_axes.result(), *fit.checks))


def _by_formula(scan: Scan, settings: OdfSettings) -> OdfFit:
    own, done = scan.weighted, {"status": Status.CONVERGED, "history": ()}
    attenuation = scan.scaled(f"The model {settings.model}").signals[:, own]
    if settings.model != "tensor":
        odf, weight = explicit_qball(
            attenuation,
            scan.directions[own],
            settings.lmax,
            settings.angular_weight,
            solid_angle=settings.model == "csa",
        )
        return _result(scan, odf, find_peaks(odf), {}, weights={"angular": weight}, **done)
    # The attenuation is that beyond the unweighted volumes' own.
    b_values = scan.b_values[own] - scan.b_values[~own].mean()
    tensors = fit_tensors(attenuation, b_values, scan.directions[own])
    principal = tensors.fa[:, None] * tensors.eigenvectors[..., 0]
    maps = {
        "tensor": tensors.components_mm2_s,
        "FA": tensors.fa,
        "ADC": tensors.adc_mm2_s,
        "colour_FA": np.abs(principal),
    }
    peaks = np.pad(principal[:, None], [(0, 0), (0, 2), (0, 0)])
    return _result(scan, tensor_odf(tensors, settings.lmax), peaks, maps, **done)


def _by_inversion(
    scan: Scan,
    model: linear.LinearModel,
    settings: OdfSettings,
    factors: dict[str, np.ndarray],
    progress: Progress,
) -> OdfFit:
    nodal, harmonics = settings.basis == "linear", len(orders(settings.lmax))
    is_guided = bool(settings.chosen_guide_weight) and not settings.exactly_constrained
    fibres = (
        linear_basis(settings.subdivisions, settings.lmax)
        if nodal
        else harmonic_basis(settings.lmax, sparse_samples=is_guided)
    )
    basis = with_isotropic_tissues(fibres, len(model.tissue_responses))
    uniform = model.matrix[:, 0]
    mass = np.median(np.abs(model.data @ (uniform / (uniform @ uniform)).astype(np.float32)))
    task = Deconvolution(
        data=model.data,
        matrix=model.matrix @ basis.to_harmonics.T,
        unit=order_two_weight(model.matrix),
        amplitude=float(mass or 1) / math.sqrt(4 * math.pi),
        basis=basis,
        mask=scan.mask,
        affine=scan.affine,
        factors=factors,
    )
    task = levelled(task, model.directional) if settings.refits_densities else task
    guiding = meanwhile(guided, task) if settings.chosen_guide_weight else None
    weights = _weights(task, model.directional, settings, progress)
    stopping = Stopping(
        tolerance=settings.tolerance,
        max_iterations=settings.max_iterations,
        on_step=lambda done: progress("Deconvolving", done, settings.max_iterations),
    )
    task, first = (task, None) if guiding is None else guiding.result()
    is_soft = not settings.exactly_constrained
    if settings.refits_densities:
        meanwhile(compile_refit, task, fibres, is_soft)
    fit = deconvolve(task, weights, stopping, settings.solver, first)
    gap = relative_duality_gap(task, weights, fit.value) if settings.duality_gap else None
    if settings.refits_densities:
        progress("Fitting the densities", 0, 1)
        fit = replace(fit, value=refit_densities(task, fibres, fit.value, may_be_negative=is_soft))

    coefficients = fit.value @ basis.to_harmonics.astype(np.float32) if nodal else fit.value
    odf = coefficients[:, :harmonics]
    maps = dict(
        zip(model.tissue_responses, np.maximum(coefficients[:, harmonics:].T, 0), strict=True)
    )
    if settings.deconvolves:
        maps["fibre_density"] = np.maximum(math.sqrt(4 * math.pi) * odf[:, 0], 0)
    if model.response_voxels is not None:
        maps["response_voxels"] = np.isin(np.arange(len(odf)), model.response_voxels)
    named = {
        name: vars(weights)[name] for name in ("l2", "horizontal", "isotropic", "angular", "guide")
    }
    progress("Finding peaks", 0, 1)
    return _result(
        scan,
        odf,
        find_peaks(odf),
        maps | ({"amplitudes": fit.value[:, : len(fibres)]} if nodal else {}),
        weights={name: float(weight) for name, weight in named.items() if weight},
        response=model.response,
        tissue_responses=model.tissue_responses,
        nodes=fibres.directions if nodal else None,
        solver=settings.solver or fastest_solver(task, weights),
        duality_gap=gap,
        status=fit.status,
        history=fit.history,
        checks=(
            *model.checks,
            *residual_checks(
                model.data,
                lambda voxels: fit.value[voxels] @ task.matrix.T,
                scan.mask,
                _IF_UNEXPLAINED,
                # No non-negative ODF of a finite order is as sharp as parallel fibres.
                negligible_share=0.05,
            ),
            *convergence_checks(fit, "Raise --max-iterations."),
        ),
    )


def _weights(
    task: Deconvolution, directional: np.ndarray, settings: OdfSettings, progress: Progress
) -> Weights:
    """Those that were given, and the best of the others that the penalty has."""
    penalty = settings.chosen_penalty
    spatial = {
        "horizontal": settings.horizontal_weight if penalty != "l2" else 0.0,
        "isotropic": settings.isotropic_weight if penalty == "hor+iso" else 0.0,
    }
    negativity = math.inf if settings.exactly_constrained else NEGATIVITY_WEIGHT
    if settings.negativity_weight is not None:
        negativity = settings.negativity_weight

    def weights_for(**tried: float) -> Weights:
        values: dict[str, Any] = spatial | tried
        if values["isotropic"] is None:
            values["isotropic"] = _ISOTROPIC_PER_HORIZONTAL * values["horizontal"]
        following = _ANGULAR_PER_HORIZONTAL * values["horizontal"] * (penalty == "hor+grad")
        return Weights(
            l2=settings.l2_weight,
            angular=following if settings.angular_weight is None else settings.angular_weight,
            negativity=negativity,
            guide=settings.chosen_guide_weight,
            edge_scale=settings.edge_scale,
            **values,
        )

    if free := [name for name, weight in spatial.items() if weight is None]:
        # With a guide, prediction hardly tells the two apart, so they are chosen as one.
        free = free[:1] if settings.chosen_guide_weight else free
        return choose_weights(task, directional, free, weights_for, progress)
    return weights_for()


def _result(
    scan: Scan, odf: np.ndarray, peaks: np.ndarray, maps: Mapping[str, np.ndarray], **rest: Any
) -> OdfFit:
    return OdfFit(
        mask=scan.mask,
        fod=unmask(odf, scan.mask),
        peaks=unmask(peaks, scan.mask),
        gfa=unmask(generalised_anisotropy(odf), scan.mask),
        maps={name: unmask(values, scan.mask) for name, values in maps.items()},
        shell_b_values=scan.shell_b_values,
        **rest,
    )


def _refuse_unused(
    settings: OdfSettings, response: np.ndarray | None, tissue_responses: Mapping[str, np.ndarray]
) -> None:
    if response is not None and not settings.deconvolves:
        raise InputError(f"The model {settings.model} takes no response. Leave it out.")
    if response is not None and settings.response_form == "gaussian":
        raise InputError("'response-form' is for an estimated response. Leave out one of the two.")
    if tissue_responses and settings.model != "msmt":
        raise InputError("Responses of grey matter and CSF need --model msmt.")
    if unknown := set(tissue_responses) - {"gm", "csf"}:
        raise InputError(f"There is no tissue '{min(unknown)}'. Name them gm and csf.")


def _weight_factors(
    weight_maps: Mapping[str, np.ndarray], mask: np.ndarray, settings: OdfSettings
) -> dict[str, np.ndarray]:
    penalty, factors = settings.chosen_penalty, {}
    in_use = {"l2": True, "spatial": penalty != "l2", "angular": penalty == "hor+grad"}
    for name, volume in weight_maps.items():
        if not (settings.inverted and in_use.get(name)):
            raise InputError(
                f"This fit has no {name} weight. Leave out its map, or change the penalty."
            )
        if settings.solver == "admm":
            raise InputError("The solver admm takes no weight map. Leave out 'solver'.")
        if np.shape(volume) != mask.shape:
            raise InputError(f"The {name} weight map must have the scan's shape, {mask.shape}.")
        factor = factors[name] = np.asarray(volume, np.float64)[mask]
        least = 1e-3 if name == "l2" else 0  # only that penalty makes the minimiser unique
        if not ((factor >= least) & (factor <= 1e4)).all():
            raise InputError(
                f"The {name} weight map leaves the range from {least:g} to 10000 in the mask. "
                "Give factors near 1."
            )
    return factors
